# @package _global_
# A search over the constants of receiver=enhanced, which starts from those that it has.
defaults:
  - override /scheme: cw_gabor
  - override /receiver: enhanced
  - override /task: tune

seed: 1
ebn0_db: 1.5
tune:
  trials: 60
  frames: 500
  seconds_a_frame: 0.02
  space:
    receiver:
      steps: [3, 12]
      search:
        symbols: [64, 512]
        erasures: [0, 1]
        budget: [8192, 131072]
        candidates: [8, 64]
        retries: [0, 5]
    damping: [0.6, 1.0]
    feedback: [0.01, 1.0]
    threshold: [0.01, 10.0]
