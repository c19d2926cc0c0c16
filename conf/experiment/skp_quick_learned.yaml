# @package _global_
# Trains the pursuit of receiver=quick, for the most users found for its work.
defaults:
  - override /scheme: skp
  - override /receiver: quick
  - override /task: train

seed: 1
receiver:
  pretrained: null
train:
  words: []
  parameters: [pursuit]
  users: [200]
  ebn0_db: [2.0, 2.5]
  steps: 90
  frames: 1
  optimizer: torch.optim.SGD # Adam would scale up the noise of the constants that matter little
  learning_rate: 0.08
  clip: 2.0
  validate_every: ${train.steps}
  validation_frames: 1
  keep: last # nearly no frame has an error, so validation cannot pick
