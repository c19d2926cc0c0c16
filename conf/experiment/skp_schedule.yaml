# @package _global_
# The search behind the defaults of `paper` from 175 users on, at Fig. 3's point for 225 users.
# A frame takes 30 to 60 CPU s. Give more frames, or another load, for a finer search.
defaults:
  - override /scheme: skp

seed: 1
users: 225
ebn0_db: 2.8
frames: 2
receiver:
  steps: 400
  amp:
    damping: 0.3
  cancellation:
    sightings: 2
    patience: 15
task:
  against: T_thr 4
plot:
  title: "SKP at 225 users: steps, damping, T_thr and T_max"
  y: [pupe, false_per_user]
curves:
  T_thr 4: [receiver.cancellation.sightings=4]
  T_thr 2: [receiver.cancellation.sightings=2]
  T_thr 2, T_max 40: [receiver.cancellation.patience=40]
  T_thr 2, damping 0.45: [receiver.amp.damping=0.45]
  T_thr 1, damping 0.45: [receiver.amp.damping=0.45, receiver.cancellation.sightings=1]
  T_thr 2, T_max 30, damping 0.45, 200 steps:
    [receiver.amp.damping=0.45, receiver.steps=200, receiver.cancellation.patience=30]
