# @package _global_
# The Eb/N0 that each receiver needs at the paper's sizes, on the same frames.
defaults:
  - override /scheme: cs_ldpc
  - override /task: required_ebn0

seed: 20
users: [25, 50, 75]
frames: 30
task:
  metric: total_error
  step_db: 0.5
plot:
  title: "CS-LDPC: the receivers with 30 antennas"
  x: users
curves:
  paper: [receiver=paper, ebn0_db=-8.5]
  learned: [receiver=learned, ebn0_db=-8]
  enhanced: [receiver=enhanced, ebn0_db=-10]
