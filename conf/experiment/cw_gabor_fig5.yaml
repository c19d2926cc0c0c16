# @package _global_
# Fig. 5a: the Eb/N0 for PUPE 0.05 on Rayleigh fading, with 4 and 8 antennas.
# `users` share one block; the paper's axis is users x 30000 / N.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh
  - override /task: required_ebn0

users: [2, 4, 6, 8, 10]
ebn0_db: 1.0
frames: 100
task:
  step_db: 1.0
curves:
  36 bits, 4 antennas: []
  65 bits, 4 antennas: [scheme.sections=7, scheme.message_symbols=5, scheme.symbol_bits=13, scheme.length=257]
  65 bits, 8 antennas:
    [scheme.sections=7, scheme.message_symbols=5, scheme.symbol_bits=13, scheme.length=257, channel.antennas=8]
  36 bits, 8 antennas: [channel.antennas=8]
