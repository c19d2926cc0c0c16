# @package _global_
# Fig. 14: no zero padding, carried down from the paper's range to where errors begin.
defaults:
  - override /scheme: cs_ldpc

scheme:
  channel_uses: 268
users: 40
ebn0_db: [-8, -7.5, -7, -5, 16]
frames: 40
plot:
  x: ebn0_db
  y: [total_error]
curves:
  Joint: [receiver=joint]
  No-Joint: [receiver=no_joint]
  No-SIC: [receiver=no_sic]
  No-colli-avoid: [receiver=no_colli_avoid]
