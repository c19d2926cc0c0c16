# @package _global_
# Fig. 3: the Eb/N0 for PUPE 0.05 against the load. Each search starts near its crossing.
# From 125 users on, `paper` costs too much for a search; experiment=skp_points tests it there.
defaults:
  - override /scheme: skp
  - override /task: required_ebn0

seed: 21
max_errors: 900
task:
  step_db: 0.2
  span_db: 1.6
plot:
  title: "SKP, Fig. 3: the Eb/N0 for PUPE 0.05"
  x: users
curves:
  paper:
    - [users=25, ebn0_db=0.29, frames=80]
    - [users=50, ebn0_db=0.32, frames=40]
    - [users=100, ebn0_db=0.58, frames=20]
  enhanced:
    - [receiver=enhanced, users=25, ebn0_db=0.29, frames=80]
    - [receiver=enhanced, users=50, ebn0_db=0.32, frames=40]
    - [receiver=enhanced, users=100, ebn0_db=0.58, frames=20]
    - [receiver=enhanced, users=150, ebn0_db=1.05, frames=30]
    - [receiver=enhanced, users=200, ebn0_db=2.05, frames=30]
