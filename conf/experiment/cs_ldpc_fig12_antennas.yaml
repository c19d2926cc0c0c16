# @package _global_
# Fig. 12, against the antennas, carried down to where errors begin.
defaults:
  - override /scheme: cs_ldpc

frames: 40
plot:
  x: antennas
  y: [total_error]
curves:
  Joint:
    - [receiver=joint, channel.antennas=4]
    - [receiver=joint, channel.antennas=8]
    - [receiver=joint, channel.antennas=16]
    - [receiver=joint, channel.antennas=30]
    - [receiver=joint, channel.antennas=50]
  No-SIC:
    - [receiver=no_sic, channel.antennas=4]
    - [receiver=no_sic, channel.antennas=8]
    - [receiver=no_sic, channel.antennas=16]
    - [receiver=no_sic, channel.antennas=30]
    - [receiver=no_sic, channel.antennas=50]
  No-colli-avoid:
    - [receiver=no_colli_avoid, channel.antennas=4]
    - [receiver=no_colli_avoid, channel.antennas=8]
    - [receiver=no_colli_avoid, channel.antennas=16]
    - [receiver=no_colli_avoid, channel.antennas=30]
    - [receiver=no_colli_avoid, channel.antennas=50]
  CB-ML:
    - [scheme=ccs, channel.antennas=4]
    - [scheme=ccs, channel.antennas=8]
    - [scheme=ccs, channel.antennas=16]
    - [scheme=ccs, channel.antennas=30]
    - [scheme=ccs, channel.antennas=50]
