# @package _global_
# Fig. 4a: the Eb/N0 for PUPE 0.05 with 98 bits on AWGN.
# `users` share one block; the paper's axis is users x 30000 / N.
defaults:
  - override /scheme: cw_gabor
  - override /task: required_ebn0

scheme:
  message_symbols: 7
  symbol_bits: 14
receiver:
  threshold: 1.0e-7 # the paper gives none, and this one misses fewer words than the default
seed: 20
users: [1, 2, 4]
ebn0_db: 1.5
frames: 250
max_errors: 50
task:
  step_db: 0.5
plot:
  title: "CW-Gabor, Fig. 4a: 98 bits on AWGN, by users a block"
curves:
  RS(11, 7), N = 431, 70 blocks: [scheme.sections=11]
  RS(9, 7), N = 389, 77 blocks: [scheme.sections=9]
