# @package _global_
# The learned receiver on shadowed gains, against hand-set ones of both kinds.
defaults:
  - override /scheme: tanner
  - override /channel: cell

seed: 23
ebn0_db: 20
frames: 200
task:
  against: learned
plot:
  title: "Tanner under shadowing: learned against hand-set"
  y: [total_error]
curves:
  paper: [receiver=paper]
  learned: [receiver=learned]
  enhanced, cut: [receiver=enhanced, receiver.search.starts=8, receiver.search.patience=1]
  enhanced, cut further:
    - receiver=enhanced
    - receiver.steps=2
    - receiver.order=1
    - receiver.search.starts=4
    - receiver.search.iterations=4
    - receiver.search.flips=1
    - receiver.search.patience=1
