# @package _global_
defaults:
  - override /channel: awgn
  - override /codebook: gabor

scheme:
  _target_: diffura.schemes.cw_gabor.assemble_sourced
  configured_users: 10 # K, each with a dictionary of its own
  sections: 15 # n' of the Reed-Solomon code
  message_symbols: 9 # k'; as many as sections leaves PPM alone
  symbol_bits: 4 # q = 2^symbol_bits columns a section
  length: 257 # N; null takes the least prime whose Gabor frame holds all dictionaries
  stride: 257 # columns from one dictionary to the next, here one basis each; null packs them

users: 3 # the active ones
ebn0_db: 4.0
frames: 500
batch_size: ${by_device:10,256}

train:
  words: [receiver.steps=10, receiver.round_steps=1, receiver.amp.damping=0.85]
  adapt_words: # on other channels than the paper's
    default:
      - receiver.gain_components=4
      - receiver.amp.adaptive=true
      - train.ebn0_db=[4.0,12.0]
      - train.steps=200
      - train.frames=4
  users: [3, 6, 8]
  ebn0_db: [2.5, 5.0]
  steps: 700
  frames: ${by_device:12,48}
  learning_rate: 0.02
  clip: 0.3
  validate_every: 700
  validation_frames: 60

ablate:
  grid:
    onsager: [0.7, 0.85, 1.0]
    bp.weight: [0.5, 0.6, 0.75, 0.9]
    prior_damping: [0.7, 0.85, 1.0]
    amp.damping: [0.7, 0.85, 1.0]
    noise_scale: [0.85, 0.92, 1.0]
    prior_scale: [0.7, 1.0, 1.4]
  groups:
    amp: [amp.damping, onsager, noise_scale, prior_scale]
    outer: [prior_damping, bp.weight, threshold]
  tuning_frames: 100
