# @package _global_
# The best hand-set ODMA receiver in the time of receiver=quick.
defaults:
  - override /scheme: odma
  - override /task: tune

seed: 1
receiver: # the start: the quickest that we found by hand
  patience: 1
  pool: 1.0
  damping: 1.0
tune:
  trials: 30
  frames: 8
  metric: pupe
  as_fast_as: [receiver=quick]
  space:
    receiver:
      patience: [1, 2]
      pool: [1.0, 1.3]
      wrap: [2, 3]
      revisit: [2, 10]
      damping: [0.9, 1.0]
      extrinsic_gain: [0.9, 1.1]
      odds_gain: [0.7, 1.2]
      least_odds: [-10.0, -1.0]
      settled: [0.005, 0.1]
      memory: [0.3, 1.0]
      progress: [0.1, 2.0]
