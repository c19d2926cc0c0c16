# @package _global_
# The Eb/N0 for errors of 0.05 against the load, with the transmitter that was learned for each.
# Each search starts near its crossing, and a point has at least 10000 messages and 20 frames.
defaults:
  - mimo_learned
  - override /task: required_ebn0

seed: 20
receiver:
  crowd:
    focus_users: null # as in the stored results
task:
  metric: total_error
  step_db: 0.3
  span_db: 3
plot:
  title: "The MIMO benchmark: 100 bits in 3200 uses, 50 antennas"
  x: users
curves:
  CS-LDPC, learned transmitter:
    - [users=100, ebn0_db=-13.65, frames=100]
    - [users=300, ebn0_db=-13.35, frames=34]
    - [users=500, ebn0_db=-13.15]
    - [users=800, ebn0_db=-12.65]
    - [users=1200, ebn0_db=-11.5]
