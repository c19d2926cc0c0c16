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
  words: # many short trials; a long one is too chaotic for its gradient to help
    - receiver.steps=10
    - receiver.amp.feedback_start=0.4
    - receiver.amp.feedback_every=3
    - receiver.amp.wrap=12
  users: [10, 50]
  ebn0_db: [0.6, 3.0]
  steps: 240
  frames: 2
  learning_rate: 0.06
  clip: 0.1
  validate_every: 80
  validation_frames: 6
