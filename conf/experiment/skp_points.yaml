# @package _global_
# Both receivers on the same frames, at the Eb/N0 at which Fig. 3 has PUPE 0.05. That curve's
# figures end at 275 users. From 150 users on, a frame of `paper` takes 15 to 55 CPU s.
# `paper` has the printed T_thr = 4 at every load; experiment=skp_high_load has its default of 2.
defaults:
  - override /scheme: skp

seed: 21
task:
  against: paper
plot:
  title: "SKP at the points where Fig. 3 claims PUPE 0.05"
  x: users
curves:
  enhanced:
    - [receiver=enhanced, users=150, ebn0_db=1.25, frames=67]
    - [receiver=enhanced, users=200, ebn0_db=2.25, frames=50]
    - [receiver=enhanced, users=250, ebn0_db=3.2, frames=60]
    - [receiver=enhanced, users=25, ebn0_db=0.29, frames=80]
    - [receiver=enhanced, users=50, ebn0_db=0.32, frames=40]
    - [receiver=enhanced, users=75, ebn0_db=0.43, frames=24]
    - [receiver=enhanced, users=100, ebn0_db=0.58, frames=20]
    - [receiver=enhanced, users=125, ebn0_db=0.85, frames=12]
    - [receiver=enhanced, users=175, ebn0_db=1.7, frames=12]
    - [receiver=enhanced, users=225, ebn0_db=2.8, frames=12]
    - [receiver=enhanced, users=275, ebn0_db=3.85, frames=12]
    - [receiver=enhanced, users=300, ebn0_db=4.5, frames=12]
  enhanced, even rows: [receiver=enhanced, scheme.even_rows=true, users=250, ebn0_db=3.2, frames=60]
  paper:
    - [users=25, ebn0_db=0.29, frames=80]
    - [users=50, ebn0_db=0.32, frames=40]
    - [users=75, ebn0_db=0.43, frames=24]
    - [users=100, ebn0_db=0.58, frames=20]
    - [users=125, ebn0_db=0.85, frames=12]
    - [users=150, ebn0_db=1.25, frames=20]
    - [users=175, ebn0_db=1.7, frames=12, receiver.cancellation.sightings=4]
    - [users=200, ebn0_db=2.25, frames=12, receiver.cancellation.sightings=4]
    - [users=225, ebn0_db=2.8, frames=5, receiver.cancellation.sightings=4]
    - [users=250, ebn0_db=3.2, frames=5, receiver.cancellation.sightings=4]
    - [users=275, ebn0_db=3.85, frames=2, receiver.cancellation.sightings=4]
    - [users=300, ebn0_db=4.5, frames=2, receiver.cancellation.sightings=4]
