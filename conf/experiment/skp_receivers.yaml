# @package _global_
# The three receivers on the same frames of 50 users.
defaults:
  - override /scheme: skp

users: 50
ebn0_db: [0.0, 0.25, 0.5, 0.75]
frames: 60
max_errors: 300
seed: 20
plot:
  title: "SKP: the receivers at 50 users"
  x: ebn0_db
curves:
  paper: [receiver=paper]
  learned: [receiver=learned]
  enhanced: [receiver=enhanced]
