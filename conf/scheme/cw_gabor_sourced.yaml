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
batch_size: 10

train:
  words: [receiver.steps=6, receiver.round_steps=1]
  users: [3, 6, 8]
  ebn0_db: [3.0, 6.0]
  steps: 240
  frames: 4
  learning_rate: 0.05
  validate_every: 120
  validation_frames: 20

ablate:
  grid:
    amp.damping: [0.7, 0.85, 1.0]
    onsager: [0.7, 0.85, 1.0]
    noise_scale: [0.9, 1.0, 1.1]
    prior_scale: [0.5, 1.0, 2.0]
    prior_damping: [0.7, 1.0]
    bp.weight: [0.35, 0.5, 0.7]
  groups:
    amp: [amp.damping, onsager, noise_scale, prior_scale]
    outer: [prior_damping, bp.weight, threshold]
  tuning_frames: 50
