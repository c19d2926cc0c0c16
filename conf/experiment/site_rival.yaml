# @package _global_
# The search for the best hand-set receiver at a linear array, with no limit on its time.
defaults:
  - mimo_learned
  - override /channel: cell
  - override /task: tune

channel:
  shadowing_db: 0
  angular_spread_deg: 10
receiver:
  pretrained: null
  crowd:
    focus_users: 100 # which makes the rival quicker
ebn0_db: -11.8
tune:
  trials: 8
  frames: 6
  space:
    receiver.steps: [12, 30]
    receiver.least_log_odds: [-8.0, -2.0]
    receiver.search_log_odds: [2.0, 6.0]
    receiver.crowd.damping: [0.6, 1.0]
    receiver.crowd.spare: [50, 200]
    receiver.crowd.tries: [64, 384]
    symbol_weight: [0.8, 1.1]
