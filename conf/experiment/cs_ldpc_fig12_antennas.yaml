# @package _global_
# Fig. 12, against the antennas, carried down to 6. Below that the receiver departs from the paper.
defaults:
  - override /scheme: cs_ldpc

seed: 20
ebn0_db: 13
frames: 30
max_errors: 200
plot:
  title: "CS-LDPC, Fig. 12: errors against the antennas"
  x: antennas
  y: [total_error]
curves:
  Joint:
    - [receiver=joint, channel.antennas=6]
    - [receiver=joint, channel.antennas=12]
    - [receiver=joint, frames=60]
  No-SIC:
    - [receiver=no_sic, channel.antennas=6]
    - [receiver=no_sic, channel.antennas=12]
    - [receiver=no_sic]
  No-colli-avoid:
    - [receiver=no_colli_avoid, channel.antennas=6]
    - [receiver=no_colli_avoid, channel.antennas=12]
    - [receiver=no_colli_avoid, frames=60]
  CB-ML:
    - [scheme=ccs, channel.antennas=12, frames=6]
    - [scheme=ccs, frames=20]
