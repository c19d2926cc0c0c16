# @package _global_
# Both receivers on the same frames. The errors of `paper` have a floor near 0.05.
defaults:
  - override /scheme: ccs

seed: 20
ebn0_db: [-4, -3, -2, -1, 0]
frames: 20
plot:
  title: "Coded compressed sensing: the receivers at 50 users and 30 antennas"
  x: ebn0_db
  y: [total_error]
curves:
  paper: [receiver=paper]
  enhanced: [receiver=enhanced]
