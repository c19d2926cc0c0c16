# @package _global_
# Fig. 4b: the Eb/N0 for PUPE 0.05 with three message sizes on AWGN.
# `users` share one block; the paper's axis is users x 30000 / N.
defaults:
  - override /scheme: cw_gabor
  - override /task: required_ebn0

users: [1, 2, 3, 4, 5]
ebn0_db: 2.5
frames: 200
task:
  step_db: 0.5
curves:
  36 bits, N = 149: []
  65 bits, N = 257: [scheme.sections=7, scheme.message_symbols=5, scheme.symbol_bits=13, scheme.length=257]
  98 bits, N = 389: [scheme.sections=9, scheme.message_symbols=7, scheme.symbol_bits=14]
