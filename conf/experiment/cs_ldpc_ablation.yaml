# @package _global_
# The shipped weights against the best constants, and each group of constants learned alone.
defaults:
  - override /scheme: cs_ldpc
  - override /receiver: learned
  - override /task: ablate

ebn0_db: -8.5
frames: 200
train:
  parameters: all
  users: 50
  ebn0_db: -8.5
  steps: 60
  learning_rate: 0.05
  validate_every: 60
  validation_frames: 20
ablate:
  grid:
    noise_scale: [0.85]
    prior_scale: [30]
    collision_threshold: [1.1, 1.25]
    energy_floor: [0.02]
  tuning_frames: 50
  groups:
    detector: [detector.*]
    decoder: [decoder.*]
    thresholds: [protocol.*]
    power split: [power_split]
