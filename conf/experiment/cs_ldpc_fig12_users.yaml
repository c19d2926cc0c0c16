# @package _global_
# Fig. 12, against the users, carried up to where errors begin.
defaults:
  - override /scheme: cs_ldpc

seed: 20
users: [100, 125, 150]
ebn0_db: 13
frames: 6
max_errors: 400
plot:
  title: "CS-LDPC, Fig. 12: errors against the users"
  x: users
  y: [total_error]
curves:
  Joint:
    - [receiver=joint, users=50, frames=60]
    - [receiver=joint]
  No-SIC:
    - [receiver=no_sic, users=50, frames=30]
    - [receiver=no_sic]
  No-colli-avoid:
    - [receiver=no_colli_avoid, users=50, frames=60]
    - [receiver=no_colli_avoid]
  CB-ML:
    - [scheme=ccs, users=50, frames=20]
    - [scheme=ccs, "users=[65,80]", frames=4]
