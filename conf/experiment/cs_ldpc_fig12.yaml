# @package _global_
# Fig. 12, against Eb/N0, carried down from the paper's 10 dB (13 here) to where errors begin.
defaults:
  - override /scheme: cs_ldpc

seed: 20
ebn0_db: [-10, -9, -8, -6]
frames: 16
max_errors: 120
task:
  against: No-colli-avoid
plot:
  title: "CS-LDPC, Fig. 12: errors against Eb/N0"
  x: ebn0_db
  y: [total_error]
curves:
  Joint:
    - [receiver=joint, "ebn0_db=[-10,-6]"]
    - [receiver=joint, "ebn0_db=[-9,-8.5,-8]", frames=30, max_errors=null]
    - [receiver=joint, ebn0_db=13, frames=60]
  No-SIC:
    - [receiver=no_sic]
    - [receiver=no_sic, ebn0_db=13, frames=30]
  No-colli-avoid:
    - [receiver=no_colli_avoid]
    - [receiver=no_colli_avoid, ebn0_db=13, frames=60]
  CB-ML:
    - [scheme=ccs, "ebn0_db=[-6,-4]", frames=4, max_errors=null]
    - [scheme=ccs, "ebn0_db=[-2,13]", frames=20]
