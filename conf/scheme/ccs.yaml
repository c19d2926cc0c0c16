# @package _global_
defaults:
  - override /channel: rayleigh
  - override /codebook: gaussian

scheme:
  _target_: diffura.schemes.ccs.assemble
  allocation: cs_ldpc_16 # cs_ldpc_12 to cs_ldpc_17, tanner, or a list of each slot's data bits
  slot_length: 100 # channel uses a slot
  parity_seed: 0

channel:
  antennas: 30
users: 50
ebn0_db: 13.01 # 10 dB on the axis of the CS-LDPC paper
frames: 40
batch_size: ${by_device:1,8}

levels:
  _target_: diffura.schemes.ccs.levels.estimate_levels

train:
  steps: 60
  frames: ${by_device:1,4}
  learning_rate: 0.05
  validate_every: 20
  validation_frames: 8

ablate:
  grid:
    threshold: [0.05, 0.1, 0.15, 0.2, 0.3]
  tuning_frames: 10
  depth_key: receiver.detector.steps
