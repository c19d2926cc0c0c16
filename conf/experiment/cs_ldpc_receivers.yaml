# @package _global_
# The Eb/N0 that each receiver needs at the paper's sizes, on the same frames.
defaults:
  - override /scheme: cs_ldpc
  - override /task: required_ebn0

seed: 20
frames: 30
task:
  metric: total_error
  step_db: 0.5
plot:
  title: "CS-LDPC: the receivers at 50 users and 30 antennas"
curves:
  paper: [receiver=paper, ebn0_db=-8.5]
  learned: [receiver=learned, ebn0_db=-8]
  enhanced: [receiver=enhanced, ebn0_db=-10]
