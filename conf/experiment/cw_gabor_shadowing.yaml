# @package _global_
# The learned receiver on shadowed gains, against hand-set ones of both kinds.
defaults:
  - override /scheme: cw_gabor
  - override /channel: cell

seed: 23
users: 6
ebn0_db: 13
frames: 300
task:
  against: learned
plot:
  title: "CW-Gabor under shadowing: learned against hand-set"
  y: [total_error]
curves:
  paper: [receiver=paper]
  learned: [receiver=learned]
  enhanced, cut:
    [receiver=enhanced, receiver.search.retries=1, receiver.search.budget=2048, receiver.steps=4]
