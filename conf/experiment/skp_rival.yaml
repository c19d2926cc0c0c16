# @package _global_
# The best hand-set Algorithm 2: any depth, schedule and accept rule, and a ramp for each constant.
defaults:
  - override /scheme: skp
  - override /task: tune

seed: 1
tune:
  trials: 30
  frames: 12
  space:
    receiver:
      steps: [40, 120]
      amp:
        feedback_start: [0.05, 0.25]
        feedback_every: [3, 8]
        wrap: [8, 32]
      cancellation:
        sightings: [2, 6]
        patience: [5, 31]
        flips: [0, 1]
    entropy_threshold: [4.0, 40.0]
    damping: [0.25, 0.5]
    estimate_damping: [0.45, 0.75]
    noise_scale: [0.8, 1.4]
    output_gain: [0.6, 1.1]
    symbol_gain: [0.7, 1.2]
    pattern_gain: [0.9, 2.0]
    symbol_temperature: [0.85, 1.25]
    pattern_temperature: [1.0, 1.6]
    prior_gain: [0.7, 1.3]
