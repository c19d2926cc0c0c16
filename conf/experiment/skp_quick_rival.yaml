# @package _global_
# The quickest hand-set `enhanced` at 200 users: of trials with equal errors, the faster wins.
defaults:
  - override /scheme: skp
  - override /receiver: enhanced
  - override /task: tune

users: 200
ebn0_db: 2.25
seed: 1
receiver: # the start has every saving of receiver=quick that needs no training
  steps: 30
  pursuit:
    checked_share: 0.15
    symbol_gain: 1.12
  refiner:
    steps: 2
  search:
    patience: 4
    rival_codewords: 3
tune:
  trials: 10
  frames: 4
  seconds_a_frame: 6.0
  space:
    receiver:
      pursuit:
        steps: [3, 5]
        births: [0.2, 0.35]
        symbol_damping: [0.7, 0.9]
        code_gain: [1.2, 1.5]
        symbol_gain: [0.9, 1.15]
        symbol_onsager: [0.45, 0.6]
        same_user: [0.4, 0.6]
        checked_share: [0.05, 0.3]
