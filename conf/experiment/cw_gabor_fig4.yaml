# @package _global_
# Fig. 4a: the Eb/N0 for PUPE 0.05 with 98 bits on AWGN.
# `users` share one block; the paper's axis is users x 30000 / N.
defaults:
  - override /scheme: cw_gabor
  - override /task: required_ebn0

scheme:
  message_symbols: 7
  symbol_bits: 14
users: [1, 2, 3, 4]
ebn0_db: 3.0
frames: 200
task:
  step_db: 0.5
curves:
  RS(11, 7), N = 431: [scheme.sections=11]
  RS(9, 7), N = 389: [scheme.sections=9]
