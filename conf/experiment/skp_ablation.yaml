# @package _global_
# What each group of constants gains, with Fig. 4's T_thr and T_max. With so few trials the errors
# show the strength of one trial.
defaults:
  - override /scheme: skp
  - override /task: ablate

receiver:
  cancellation:
    sightings: 2
    patience: 3

frames: 60
train:
  steps: 40
  validate_every: 40
