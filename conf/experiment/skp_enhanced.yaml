# @package _global_
# Searches round the constants of receiver=enhanced, at its own time a frame.
defaults:
  - override /scheme: skp
  - override /receiver: enhanced
  - override /task: tune

users: 100
ebn0_db: 0.6
seed: 1
tune:
  trials: 200
  frames: 40
  as_fast_as: [receiver=enhanced]
  space:
    receiver:
      steps: [30, 120]
      amp:
        damping: [0.15, 0.5]
        estimate_damping: [0.45, 0.9]
        noise_scale: [0.8, 1.6]
        output_gain: [0.6, 1.1]
        symbol_gain: [0.6, 1.2]
        pattern_gain: [1.0, 3.0]
        symbol_temperature: [0.5, 1.2]
        pattern_temperature: [1.0, 2.0]
        prior_gain: [0.5, 1.2]
        start_scale: [0.05, 0.3]
        feedback_start: [0.05, 0.25]
        feedback_every: [2, 8]
        wrap: [8, 32]
      refiner:
        steps: [2, 6]
        damping: [0.4, 1.0]
        code_gain: [0.3, 1.0]
        temperature: [0.7, 1.5]
        doubt_penalty: [0.5, 3.0]
      search:
        patience: [4, 16]
        spare_terms: [0, 8]
        turnover: [1.0, 9.0]
        least_posterior: [0.02, 0.6]
        audits: [0, 4]
