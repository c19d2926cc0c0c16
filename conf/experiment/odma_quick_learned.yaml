# @package _global_
# Trains the weights of receiver=quick, with a loss that prices the work of a frame.
defaults:
  - override /scheme: odma
  - override /receiver: quick
  - override /task: train

seed: 1
receiver:
  pretrained: null
train:
  parameters: [response, least_odds, settled, memory, progress]
  ebn0_db: [0.8, 1.2]
  steps: 70
  frames: 2
  optimizer: torch.optim.SGD # Adam would scale up the noise of the constants that matter little
  learning_rate: 0.3
  clip: 0.6
  validate_every: ${train.steps}
  validation_frames: 4
  keep: last # the score of validation does not see the time
