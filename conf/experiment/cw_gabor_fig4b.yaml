# @package _global_
# Fig. 4b: the Eb/N0 for PUPE 0.05 with three message sizes on AWGN.
# `users` share one block; the paper's axis is users x 30000 / N.
defaults:
  - override /scheme: cw_gabor
  - override /task: required_ebn0

receiver:
  threshold: 1.0e-7 # the paper gives none, and this one misses fewer words than the default
seed: 20
users: [1, 2, 4, 6]
ebn0_db: 1.5
frames: 250
max_errors: 50
task:
  step_db: 0.5
plot:
  title: "CW-Gabor, Fig. 4b: message sizes on AWGN, by users a block"
curves:
  36 bits, N = 149, 201 blocks: [frames=600, max_errors=100]
  65 bits, N = 257, 117 blocks:
    [scheme.sections=7, scheme.message_symbols=5, scheme.symbol_bits=13, scheme.length=257]
  98 bits, N = 389, 77 blocks:
    [scheme.sections=9, scheme.message_symbols=7, scheme.symbol_bits=14]
