# @package _global_
# What each group of constants gains under Rayleigh fading, near the paper's PUPE of 0.05.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh
  - override /task: ablate

users: 6
ebn0_db: 3.0
frames: 1500
train:
  # The low threshold lets every receiver fill its list, so none trades misses for false words.
  words: [receiver.steps=10, receiver.amp.damping=0.85, receiver.threshold=1e-7]
  users: [4, 6, 8]
  ebn0_db: [2.0, 5.0]
  steps: 300
  frames: 4
  validate_every: 300
  validation_frames: 40
ablate:
  tuning_frames: 250
