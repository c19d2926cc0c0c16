# @package _global_
# Tunes the constants of receiver=enhanced where weak users are lost. With task=train, learns them.
defaults:
  - override /scheme: tanner
  - override /receiver: enhanced
  - override /task: tune

ebn0_db: 4

train:
  parameters: [threshold, sharpness, correction]
  steps: 60
  frames: 1
  validation_frames: 40
  learning_rate: 0.03

tune:
  trials: 30
  frames: 40
  space:
    threshold: auto
    sharpness: auto
    correction: auto
    receiver.order: [1, 6]
    receiver.search.starts: [8, 48]
    receiver.search.iterations: [4, 12]
    receiver.search.flips: [0, 5]
    receiver.search.patience: [1, 5]
