# @package _global_
defaults:
  - override /channel: awgn

scheme:
  _target_: diffura.schemes.odma_polar.assemble
  message_bits: 100
  channel_uses: 15000 # complex, so 30000 real ones
  crc_bits: 16
  crc_polynomial: null # 5g, or such as 0x1021 or [16, 12, 5, 0]
  # null follows `users` and the sizes above.
  pattern_bits: null # 12 at 50 users, 13 at 100
  length: null # of the polar code: 512 for 100 bits
  powers_db: null # the levels, such as [0, 2]; each has an equal share of the patterns
  frozen: null # a list, a mask, an order or 5g; by default the least reliable at design_snr_db
  design_snr_db: null
  pattern_seed: 0

users: 50
ebn0_db: 0.55
frames: 100
batch_size: ${by_device:1,8}

levels:
  _target_: diffura.schemes.odma_polar.levels.estimate_levels

analyses:
  cancellation:
    _target_: diffura.schemes.odma_polar.analysis.cancellation
    ebn0_db: ${ebn0_db}
    words: 500 # at each SNR of the code's curve
    frames: 20
    seed: ${seed}

train:
  steps: 60
  frames: ${by_device:1,4}
  learning_rate: 0.05
  validate_every: 20

ablate:
  grid:
    local_noise: [0, 0.5, 0.9]
    noise_scale: [0.8, 1, 1.25]
  tuning_frames: 20
