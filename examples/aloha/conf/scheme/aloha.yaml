# @package _global_
defaults:
  - override /channel: awgn

scheme:
  _target_: aloha.assemble
  slot_bits: 7
  payload_bits: 12

users: 5
ebn0_db: 6
frames: 200
batch_size: 50

train:
  steps: 100
  frames: 16
  learning_rate: 0.05
  validation_frames: 100

ablate:
  tuning_frames: 200
  grid:
    occupied: [0.1, 0.2, 0.3, 0.4, 0.6, 0.8]
    collided: [1.2, 1.5, 2, 3]
