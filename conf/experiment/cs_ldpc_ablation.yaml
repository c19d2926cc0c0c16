# @package _global_
# The shipped weights against the best constants, and each group of constants learned alone.
defaults:
  - override /scheme: cs_ldpc
  - override /receiver: learned
  - override /task: ablate

users: 150
ebn0_db: 0
frames: 24
train:
  users: 150
  ebn0_db: 0
  steps: 20
  learning_rate: 0.08
  validate_every: 20
  validation_frames: 3
ablate:
  grid:
    onsager: [0.85]
    noise_scale: [0.85]
    prior_scale: [30]
  tuning_frames: 6
  groups:
    detector: [detector.*]
    decoder: [decoder.*]
