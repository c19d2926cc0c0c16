# @package _global_
# Fig. 12, against the users, carried up to where errors begin.
defaults:
  - override /scheme: cs_ldpc

users: [25, 50, 75, 100, 125]
frames: 40
plot:
  x: users
  y: [total_error]
curves:
  Joint: [receiver=joint]
  No-SIC: [receiver=no_sic]
  No-colli-avoid: [receiver=no_colli_avoid]
  CB-ML: [scheme=ccs]
