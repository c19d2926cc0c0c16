# @package _global_
# Fig. 5b: PUPE with 65 bits on Rayleigh fading. 4 and 10 users a block are 466 and 1167 in all.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh

scheme:
  sections: 7
  message_symbols: 5
  symbol_bits: 13
  length: 257
receiver:
  threshold: 1.0e-7 # the paper gives none, and this one misses fewer words than the default
seed: 20
users: [4, 10]
frames: 60
max_errors: 100
plot:
  title: "CW-Gabor, Fig. 5b: 65 bits on Rayleigh fading"
  x: ebn0_db
curves:
  2 antennas: [channel.antennas=2, "ebn0_db=[2,4,6,8]"]
  4 antennas: [channel.antennas=4, "ebn0_db=[-2,0,2,4]"]
  8 antennas: [channel.antennas=8, "ebn0_db=[-5,-3,-1]"]
