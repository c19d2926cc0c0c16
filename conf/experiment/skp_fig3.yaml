# @package _global_
# Fig. 3: the Eb/N0 for PUPE 0.05 against the load. The high loads take hours.
defaults:
  - override /scheme: skp
  - override /task: required_ebn0

users: [25, 50, 75, 100, 125, 150, 175, 200, 225, 250, 275, 300]
ebn0_db: 1.0
frames: 40
plot:
  x: users
curves:
  paper: [receiver=paper]
  enhanced: [receiver=enhanced]
