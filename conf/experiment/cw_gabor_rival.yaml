# @package _global_
# The best hand-set `paper` receiver: any depth, stop rule and threshold, and a ramp for each constant.
defaults:
  - override /scheme: cw_gabor
  - override /task: tune

seed: 1
tune:
  trials: 24
  frames: 100
  as_fast_as: [receiver=learned]
  space:
    receiver:
      steps: [8, 60]
      amp:
        tolerance: [1.0e-5, 1.0e-3]
    threshold: [1.0e-9, 1.0e-2]
    damping: [0.5, 1.0]
    onsager: [0.85, 1.1]
    noise_scale: [0.85, 1.25]
    prior_scale: [0.5, 4.0]
