# @package _global_
# Fig. 5a: the Eb/N0 for PUPE 0.05 on Rayleigh fading, with 4 and 8 antennas.
# `users` share one block; the paper's axis is users x 30000 / N.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh
  - override /task: required_ebn0

receiver:
  threshold: 1.0e-7 # the paper gives none, and this one misses fewer words than the default
seed: 20
users: [4, 10]
ebn0_db: 0.0
frames: 150
max_errors: 200
task:
  step_db: 1.0
  span_db: 10
plot:
  title: "CW-Gabor, Fig. 5a: Rayleigh fading, by users a block"
curves:
  36 bits, 4 antennas: ["users=[4,10,14]"]
  65 bits, 4 antennas: [scheme.sections=7, scheme.message_symbols=5, scheme.symbol_bits=13, scheme.length=257]
  65 bits, 8 antennas:
    [scheme.sections=7, scheme.message_symbols=5, scheme.symbol_bits=13, scheme.length=257,
     channel.antennas=8, ebn0_db=-3]
  36 bits, 8 antennas: [channel.antennas=8, "users=[4,10,14]", ebn0_db=-3]
