# @package _global_
# Three LDPC codes of the learned length, with the learned preamble and power split, on the same
# frames; and the whole hand-set transmitter of experiment=mimo_benchmark.
defaults:
  - mimo_learned

seed: 20
users: 100
ebn0_db: -13.25
frames: 100
receiver:
  crowd:
    focus_users: null # as in the stored results
task:
  against: learned degrees
plot:
  title: "The MIMO benchmark at 100 users: what the learned code gains"
  x: ebn0_db
curves:
  learned degrees: [scheme.design=true]
  regular: ["scheme.code.column_weights=[3]"]
  hand-set weights: ["scheme.code.column_weights=[2,2,2,3,6]"]
  hand-set transmitter:
    - scheme.preamble_length=1000
    - scheme.power_split=0.28
    - scheme.code.length=258
    - scheme.code.column_weights=[2,2,2,3,6]
