# @package _global_
# Learns the degree distribution from a uniform start, through density evolution. To train it at
# finite size, add scheme.degree_loss=simulation and choose users.
defaults:
  - override /scheme: tanner
  - override /task: train

scheme:
  degrees: [0.2, 0.2, 0.2, 0.2, 0.2]
  degree_loss: density_evolution
users: 20 # for validation, a load that every decoder carries
train:
  adapt_words: {default: [], enhanced: []}
  parameters: [degrees]
  steps: 100
  frames: 8
  learning_rate: 0.02
  validate_every: ${train.steps} # only at the end: density evolution does not aim at this size
  validation_frames: 300
