# @package _global_
# The search for the constants of receiver=enhanced, which starts from those that it has.
defaults:
  - override /scheme: cs_ldpc
  - override /receiver: enhanced
  - override /task: tune

ebn0_db: -9.5
tune:
  trials: 60
  frames: 40
  as_fast_as: [receiver=enhanced]
  space:
    receiver.steps: [6, 30]
    receiver.passes: [2, 12]
    receiver.least_log_odds: [-10.0, 0.0]
    receiver.search_log_odds: [0.0, 8.0]
    receiver.detector.steps: [5, 30]
    amp.damping: [0.4, 1.0]
    noise_scale: [0.5, 2.0]
    turbo.onsager: [0.5, 1.5]
    symbol_damping: [0.5, 1.0]
    symbol_weight: [0.7, 1.2]
    check_weight: [0.8, 1.2]
