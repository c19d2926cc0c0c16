# @package _global_
# Trains the weights of receiver=learned.
defaults:
  - override /scheme: odma
  - override /task: train

seed: 1
train:
  ebn0_db: [0.7, 1.3]
  steps: 30
  frames: 1
  validate_every: 30
  validation_frames: 4
  keep: last
