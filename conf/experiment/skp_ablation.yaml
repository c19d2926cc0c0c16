# @package _global_
# What each group of constants gains, with Fig. 4's T_thr and T_max. With so few trials the errors
# show the strength of one trial.
defaults:
  - override /scheme: skp
  - override /task: ablate

frames: 300
train:
  words:
    - receiver.steps=50
    - receiver.amp.feedback_start=0.08
    - receiver.amp.wrap=12
    - receiver.cancellation.sightings=2
    - receiver.cancellation.patience=3
  ebn0_db: [0.3, 1.0]
  learning_rate: 0.04
  steps: 40
  validate_every: 40
ablate:
  tuning_frames: 40
