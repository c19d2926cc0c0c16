# @package _global_
# Fig. 14: no zero padding, carried down from the paper's 13 dB (16 here) to where errors begin.
# That is over 20 dB lower, so the gains there are not comparable with the paper's.
defaults:
  - override /scheme: cs_ldpc

scheme:
  channel_uses: 268
seed: 20
users: 40
ebn0_db: [-9, -8, -7]
frames: 16
max_errors: 150
task:
  against: No-Joint
plot:
  title: "CS-LDPC, Fig. 14: the receiver's parts, with no padded zeros"
  x: ebn0_db
  y: [total_error]
curves:
  Joint:
    - [receiver=joint]
    - [receiver=joint, ebn0_db=16]
  No-Joint:
    - [receiver=no_joint]
    - [receiver=no_joint, ebn0_db=16, frames=30]
  No-SIC:
    - [receiver=no_sic]
    - [receiver=no_sic, ebn0_db=16]
  No-colli-avoid:
    - [receiver=no_colli_avoid]
    - [receiver=no_colli_avoid, ebn0_db=16, frames=30]
