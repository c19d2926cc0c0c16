# @package _global_
# Fig. 12, against Eb/N0, carried down from the paper's 10 dB (13 here) to where errors begin.
defaults:
  - override /scheme: cs_ldpc

ebn0_db: [-9, -8, -7, -5, 0, 13]
frames: 40
plot:
  x: ebn0_db
  y: [total_error]
curves:
  Joint: [receiver=joint]
  No-SIC: [receiver=no_sic]
  No-colli-avoid: [receiver=no_colli_avoid]
  CB-ML: [scheme=ccs]
