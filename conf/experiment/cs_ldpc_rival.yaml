# @package _global_
# The best hand-set receiver that is as fast as receiver=learned. The per-edge detector is too slow.
defaults:
  - override /scheme: cs_ldpc
  - override /task: tune

receiver:
  detector: {method: amp}
tune:
  trials: 100
  frames: 12
  as_fast_as: [receiver=learned]
  space:
    receiver.steps: [4, 16]
    receiver.detector.steps: [3, 24]
    receiver.protocol.rounds: [0, 3]
    amp.damping: [0.4, 1.0]
    onsager: [0.8, 1.2]
    noise_scale: [0.4, 2.0]
    prior_scale: [1.0e-3, 1.0e+6]
    collision_threshold: [1.0, 30.0]
    energy_floor: [1.0e-4, 0.2]
    symbol_damping: [0.5, 1.0]
    symbol_weight: [0.5, 1.2]
    check_weight: [0.8, 1.2]
