# @package _global_
# The learned receiver on shadowed gains, against the untrained `enhanced` cut towards its time.
defaults:
  - override /scheme: cs_ldpc
  - override /channel: cell

seed: 23
users: 100
ebn0_db: 10
frames: 20
task:
  against: learned
plot:
  title: "CS-LDPC under shadowing: learned against hand-set"
  y: [total_error]
curves:
  learned: [receiver=learned]
  enhanced, cut: [receiver=enhanced, receiver.pretrained=null, receiver.passes=3]
  enhanced, cut further:
    - receiver=enhanced
    - receiver.pretrained=null
    - receiver.passes=2
    - receiver.steps=8
    - receiver.detector.steps=12
