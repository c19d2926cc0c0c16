# @package _global_
# `paper` with its defaults from 175 users on, at the Eb/N0 at which Fig. 3 has PUPE 0.05.
# A frame takes 30 to 90 CPU s.
defaults:
  - override /scheme: skp

seed: 22
plot:
  title: "SKP from 175 users on with T_thr = 2, where Fig. 3 claims PUPE 0.05"
  x: users
  y: [pupe, false_per_user]
curves:
  paper:
    - [users=175, ebn0_db=1.7, frames=2]
    - [users=200, ebn0_db=2.25, frames=2]
    - [users=225, ebn0_db=2.8, frames=2]
    - [users=250, ebn0_db=3.2, frames=1]
    - [users=275, ebn0_db=3.85, frames=1]
