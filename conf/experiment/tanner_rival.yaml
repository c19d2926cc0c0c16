# @package _global_
# The best hand-set peeling receiver that is as fast as the learned one: it may use every addition.
defaults:
  - override /scheme: tanner
  - override /task: tune

receiver:
  steps: 2
  threshold: {zeroton: 1.4, singleton: 3.0, doubleton: 3.0, tripleton: 3.0}
  additions:
    restarts: 4
    check_pattern: true
    refits: 1

tune:
  trials: 120
  frames: 60
  as_fast_as: [receiver=learned]
  space:
    receiver.steps: [1, 8]
    receiver.additions.restarts: [1, 10]
    receiver.additions.budget: [2, 10]
    receiver.additions.refits: [0, 2]
    receiver.additions.check_pattern: [false, true]
    receiver.additions.by_word: [false, true]
    zeroton.threshold: [1.0, 4.0]
    singleton.threshold: [1.0, 40.0]
    doubleton.threshold: [1.0, 20.0]
    tripleton.threshold: [1.0, 20.0]
