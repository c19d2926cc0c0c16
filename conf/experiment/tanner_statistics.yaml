# @package _global_
# Trains receiver=learned for Rayleigh fading: tests of each word on several statistics.
defaults:
  - override /scheme: tanner
  - override /task: train

train:
  words: [receiver.statistics=true, receiver.per_test=true, receiver.steps=4]
  parameters: [tests.*]
  tied: [threshold]
  users: [40, 56, 72]
  ebn0_db: [8, 20]
  steps: 600
  frames: 4
  learning_rate: 0.05
  validate_every: 300
  validation_frames: 30
