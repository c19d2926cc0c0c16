# @package _global_
# Learns the degree distribution from a uniform start, through density evolution. For the finite
# size, add scheme.degree_loss=simulation, and choose receiver, users and train.frames.
defaults:
  - override /scheme: tanner
  - override /task: train

scheme:
  degrees: [0.2, 0.2, 0.2, 0.2, 0.2]
  degree_loss: density_evolution
train:
  words: []
  parameters: [degrees]
  users: ${users}
  ebn0_db: ${ebn0_db}
  steps: 100
  frames: 1
  learning_rate: 0.02
  validate_every: ${train.steps} # only at the end: density evolution does not aim at this size
