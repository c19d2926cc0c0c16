# @package _global_
defaults:
  - override /channel: awgn

scheme:
  _target_: diffura.schemes.odma.assemble
  message_bits: 100
  channel_uses: 15000 # complex, so 30000 real ones
  design_users: null # the load whose design is sent; by default `users`
  # null takes each of these from that design.
  pattern_bits: null
  generators: null # n octal numbers for rate 1/n, such as [557, 663, 711]
  powers_db: null # a list, learnable as power_1, power_2, ...; [0] is equal powers
  shares: null # of the patterns at each power, learnable as share_1, ...; even for given powers
  pattern_seed: 0
  code_length: null # the coded bits of code=ldpc and the like; by default the design's

users: 200
ebn0_db: 1.0
frames: 60
batch_size: ${by_device:1,8}

levels:
  _target_: diffura.schemes.odma.levels.estimate_levels

analyses:
  evolution:
    _target_: diffura.schemes.odma.analysis.state_evolution
    ebn0_db: ${ebn0_db}
    offsets_db: [-0.6, -0.3, 0, 0.3] # where PUPE is compared
    frames: 8
    steps: 25
    trials: 1024 # words at each point of the code's transfer curves
    seed: ${seed}

train:
  parameters: [damping, "*_gain", threshold] # the levels are ["power_*", "share_*"]
  tied: all
  steps: 40
  frames: ${by_device:1,4}
  learning_rate: 0.03
  validate_every: 20
  validation_frames: 8

ablate:
  grid:
    damping: [0.7, 0.85, 1.0]
    field_gain: [0.9, 1.0, 1.1]
    extrinsic_gain: [0.8, 1.0, 1.2]
  groups:
    damping: [damping]
    gains: ["*_gain"]
  tuning_frames: 10
