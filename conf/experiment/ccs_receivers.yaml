# @package _global_
# The Eb/N0 that each receiver needs, on the same frames. That of `paper` is near its error floor.
defaults:
  - override /scheme: ccs
  - override /task: required_ebn0

seed: 20
frames: 20
task:
  metric: total_error
  step_db: 1.0
  span_db: 2.0
plot:
  title: "Coded compressed sensing: the receivers at 50 users and 30 antennas"
curves:
  paper: [receiver=paper, ebn0_db=-2]
  enhanced: [receiver=enhanced, ebn0_db=-3]
