# @package _global_
# Section V-A: three taps, with and without the spaced dictionary.
defaults:
  - override /scheme: cw_gabor
  - override /channel: multipath

scheme:
  length: 257
channel:
  antennas: 2
seed: 20
users: 3
ebn0_db: [2, 4, 6, 8]
frames: 60
max_errors: 100
plot:
  title: "CW-Gabor, Section V-A: three taps"
  x: ebn0_db
curves:
  every third frequency: []
  every frequency: [codebook.spacing=1]
