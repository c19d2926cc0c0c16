# @package _global_
defaults:
  - override /channel: awgn

scheme:
  _target_: diffura.schemes.skp.assemble
  message_bits: 100
  channel_uses: 15000 # complex, so 30000 real ones
  # null takes the row of Table I for `users`.
  segments: null # ga
  segment_length: null # Ia
  generators: null # two octal numbers, such as [561, 753]
  reference_symbols: null # eRef
  crc_bits: null # eCRC

users: 50
ebn0_db: 0.6
frames: 100
batch_size: 1

levels:
  _target_: diffura.schemes.skp.levels.estimate_levels

train:
  words: [receiver.steps=30, receiver.amp.feedback_every=4, receiver.amp.wrap=16]
  users: [10, 30, 60]
  ebn0_db: [0.2, 1.0]
  steps: 300
  frames: 2
  learning_rate: 0.04
  validate_every: 100
  validation_frames: 4
