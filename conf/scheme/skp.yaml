# @package _global_
defaults:
  - override /channel: awgn

scheme:
  _target_: diffura.schemes.skp.assemble
  message_bits: 100
  channel_uses: 15000 # complex, so 30000 real ones
  # null takes the row of Table I for `users` if it fits, and otherwise what fills the frame.
  segments: null # ga
  segment_length: null # Ia
  generators: null # two octal numbers, such as [561, 753]
  reference_symbols: null # eRef
  crc_bits: null # eCRC
  even_rows: false # true uses all combinations of rows, which matters with two segments

users: 50
ebn0_db: 0.6
frames: 100
batch_size: ${by_device:1,32}

levels:
  _target_: diffura.schemes.skp.levels.estimate_levels

train:
  words: # a short unroll, where learning gains most
    - receiver.steps=10
    - receiver.amp.feedback_start=0.4
    - receiver.amp.feedback_every=3
    - receiver.amp.wrap=12
  adapt_words: # the learned functions, which fit any depth and load
    default:
      - receiver.steps=50
      - receiver.amp.feedback_start=0.1
      - receiver.amp.feedback_every=4
      - receiver.amp.adaptive=true
      - receiver.cancellation.weighted=true
      - train.parameters=[response,sighting_weight]
      - train.users=[20,60]
      - train.ebn0_db=[-2,2]
      - train.steps=200
      - train.validate_every=200
      - train.clip=3
    learned:
      - receiver.cancellation.weighted=true
      - train.parameters=[sighting_weight]
      - train.users=[20,60]
      - train.ebn0_db=[-2,2]
      - train.validate_every=160
      - train.clip=3
    enhanced: # at its own depth and schedule
      - receiver.steps=60
      - receiver.amp.feedback_start=0.1
      - receiver.amp.feedback_every=4
      - receiver.amp.wrap=24
      - receiver.amp.adaptive=true
      - train.parameters=[response]
      - train.users=[20,60]
      - train.ebn0_db=[-2,2]
      - train.steps=100
      - train.validate_every=100
      - train.clip=3
  users: [12, 50]
  ebn0_db: [0.6, 3.0]
  steps: 160
  frames: ${by_device:1,8}
  learning_rate: 0.06
  clip: 0.1
  validate_every: 80
  validation_frames: 4

ablate:
  grid:
    damping: [0.2, 0.3, 0.4]
    estimate_damping: [0.45, 0.6, 0.8]
    pattern_temperature: [1.0, 1.3, 1.7]
    symbol_temperature: [0.7, 1.0]
    pattern_gain: [1.0, 1.4]
    entropy_threshold: [8, 16, 32, 64]
  groups:
    dampings: ["*damping"]
    gains: ["*gain"]
    temperatures: ["*temperature", noise_scale]
  tuning_frames: 10
