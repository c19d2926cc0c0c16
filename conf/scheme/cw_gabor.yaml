# @package _global_
defaults:
  - override /channel: awgn
  - override /codebook: gabor

scheme:
  _target_: diffura.schemes.cw_gabor.assemble
  sections: 5 # n' of the Reed-Solomon code
  message_symbols: 3 # k'
  symbol_bits: 12 # q = 2^symbol_bits columns a section
  length: null # N; by default the least prime whose Gabor frame holds the dictionary, here 149
  blocks: 1 # each user sends in one of them; 201 make the paper's frame of 30000 uses

users: 3 # in all blocks together
ebn0_db: 5.0
frames: 500
batch_size: 10

levels:
  _target_: diffura.schemes.cw_gabor.levels.estimate_levels

analyses:
  phase_transition:
    _target_: diffura.schemes.cw_gabor.phase_transition.phase_transition
    rows: 257
    bases: [2, 4, 16, 64] # columns over rows; the whole frame, 257, takes minutes more
    trials: 10
    steps: 60
    seed: ${seed}

train:
  words: [receiver.steps=6, receiver.threshold=1e-3]
  users: [3, 4, 5]
  ebn0_db: [3.0, 6.0]
  steps: 240
  frames: 3
  learning_rate: 0.05
  validate_every: 240
  validation_frames: 20

ablate:
  grid:
    damping: [0.7, 0.85, 1.0]
    onsager: [0.55, 0.7, 0.85, 1.0]
    noise_scale: [0.9, 1.0, 1.1]
    prior_scale: [0.5, 1.0, 2.0]
    threshold: [1.0e-5, 3.0e-4, 1.0e-3, 3.0e-3]
  tuning_frames: 50
