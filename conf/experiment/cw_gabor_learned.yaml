# @package _global_
# Trains the weights of receiver=learned for fading channels.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh
  - override /task: train

seed: 1
train:
  users: [4, 6, 8]
  ebn0_db: [2.0, 5.0]
  steps: 1800
  frames: 4
  validate_every: 900
