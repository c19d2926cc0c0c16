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
batch_size: ${by_device:10,128}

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
  words: [receiver.steps=10, receiver.amp.damping=0.85]
  adapt_words: # on other channels than the paper's: the prior of the gains, and the word test
    default:
      - receiver.steps=20
      - receiver.amp.damping=0.7
      - receiver.amp.tolerance=1e-3
      - receiver.threshold=1e-9
      - receiver.gain_components=4
      - receiver.candidates=32
      - train.parameters=['log_*'] # log_powers, log_weights and log_odds; AMP then runs fused
      - train.users=[3,6]
      - train.ebn0_db=[4.0,14.0]
      - train.steps=400
      - train.frames=4
      - train.learning_rate=0.05
      - train.validation_frames=50
    enhanced:
      - receiver.steps=6
      - receiver.gain_components=4
      - train.parameters=all
      - train.users=[3,6]
      - train.ebn0_db=[4.0,14.0]
      - train.steps=150
      - train.frames=2
      - train.learning_rate=0.05
      - train.validation_frames=50
  parameters: [amp.*] # `all` adds the threshold, which trades misses for false words
  users: [3, 5, 6]
  ebn0_db: [4.0, 7.0]
  steps: 400
  frames: ${by_device:8,32}
  learning_rate: 0.02
  clip: 0.3
  validate_every: 400
  validation_frames: 100

ablate:
  grid:
    onsager: [0.6, 0.7, 0.8, 0.9, 1.0]
    noise_scale: [0.85, 0.92, 1.0, 1.1]
    damping: [0.6, 0.7, 0.85, 1.0]
    prior_scale: [0.5, 0.7, 1.0, 1.4]
    threshold: [1.0e-7, 1.0e-4, 3.0e-3, 1.0e-2, 3.0e-2]
  groups:
    dynamics: [damping, onsager]
    denoiser: [noise_scale, prior_scale]
  tuning_frames: 100
