# @package _global_
# The Eb/N0 for PUPE 0.05 against the load: 100 bits in 30000 real uses.
# Each search starts near its crossing. ODMA's Eb/N0 is that of the mean over its power levels.
defaults:
  - override /scheme: odma
  - override /task: required_ebn0

seed: 20
frames: 40
max_errors: 2500
plot:
  title: "The Gaussian benchmark: 100 bits in 30000 real uses"
  x: users
curves:
  ODMA:
    - [users=50, ebn0_db=-0.25, frames=80]
    - [users=100, ebn0_db=-0.25]
    - [users=150, ebn0_db=0.25]
    - [users=200, ebn0_db=0.75]
    - [users=250, ebn0_db=1.25]
    - [users=300, ebn0_db=1.75]
  ODMA with polar codes:
    - [scheme=odma_polar, users=50, ebn0_db=0.5, frames=60]
    - [scheme=odma_polar, users=100, ebn0_db=0.5, frames=30]
    - [scheme=odma_polar, users=200, ebn0_db=2.0, frames=16]
    - [scheme=odma_polar, users=300, ebn0_db=3.75, frames=15]
