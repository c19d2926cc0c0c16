# @package _global_
# Fig. 12, against the users, carried up to where errors begin.
# The paper gives no damping. From 100 users on, the default of 0.6 loses whole frames.
defaults:
  - override /scheme: cs_ldpc

seed: 20
users: [100, 125, 150]
ebn0_db: 13
frames: 16
max_errors: 800
plot:
  title: "CS-LDPC, Fig. 12: errors against the users"
  x: users
  y: [total_error]
curves:
  Joint:
    - [receiver=joint, users=50, frames=60]
    - [receiver=joint, receiver.detector.damping=0.35]
  No-SIC:
    - [receiver=no_sic, users=50, frames=30]
    - [receiver=no_sic, receiver.detector.damping=0.35]
  No-colli-avoid:
    - [receiver=no_colli_avoid, users=50, frames=60]
    - [receiver=no_colli_avoid, receiver.detector.damping=0.35]
  CB-ML:
    - [scheme=ccs, users=50, frames=20]
    - [scheme=ccs, "users=[65,80]", frames=4]
