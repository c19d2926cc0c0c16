# @package _global_
# Trains the weights of receiver=learned.
defaults:
  - override /scheme: skp
  - override /task: train

seed: 1
train:
  words: # half the steps a trial, and twice the trials before giving up
    - receiver.steps=50
    - receiver.amp.feedback_start=0.08
    - receiver.amp.wrap=12
    - receiver.cancellation.sightings=6
    - receiver.cancellation.patience=31
  users: [12, 50]
  ebn0_db: [0.3, 1.0]
  steps: 480
  frames: 1
  learning_rate: 0.03
  clip: 0.1
  validate_every: 480
  validation_frames: 30
  keep: last # with so many trials the errors lie on the floor, so validation cannot pick
