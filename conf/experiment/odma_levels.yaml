# @package _global_
# Learns the power levels of one load, from nearly equal powers. The loss is the state evolution's.
defaults:
  - override /scheme: odma
  - override /task: train

scheme:
  pattern_bits: 17 # as in the designs for more than 160 users
  generators: [463, 535, 733, 745]
  powers_db: [-0.25, 0.0, 0.25]
users: 300
ebn0_db: 2.2 # for validation
train:
  parameters: ["power_*", "share_*"]
  steps: 150
  frames: 1
  learning_rate: 0.05
  validate_every: ${train.steps}
  validation_frames: 2
  keep: last
