# @package _global_
# Trains thresholds alone: one for each of the four tests in each of four steps.
defaults:
  - override /scheme: tanner
  - override /task: train

train:
  words: [receiver.steps=4, receiver.per_test=true]
  adapt_words: {default: []}
  users: [40, 56, 64]
  ebn0_db: [14, 18]
  steps: 240
  validate_every: 120
  validation_frames: 20

ablate:
  grid:
    zeroton.threshold: ${ablate.grid.threshold}
    singleton.threshold: ${ablate.grid.threshold}
    doubleton.threshold: ${ablate.grid.threshold}
    tripleton.threshold: ${ablate.grid.threshold}
