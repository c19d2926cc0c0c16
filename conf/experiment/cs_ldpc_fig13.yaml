# @package _global_
# Fig. 13: 70 users at the paper's 8 dB (11 here), against the antennas.
defaults:
  - override /scheme: cs_ldpc

seed: 20
users: 70
ebn0_db: 11
frames: 16
max_errors: 250
plot:
  title: "CS-LDPC, Fig. 13: errors against the antennas, for two frame lengths"
  x: antennas
  y: [total_error]
curves:
  Joint, L = 800:
    - [scheme.channel_uses=800, channel.antennas=4]
    - [scheme.channel_uses=800, channel.antennas=8]
    - [scheme.channel_uses=800, channel.antennas=16]
    - [scheme.channel_uses=800, channel.antennas=90, frames=8]
  Joint, L = 1600:
    - [channel.antennas=4]
    - [channel.antennas=8]
    - [channel.antennas=16]
    - [channel.antennas=140, frames=6]
  CB-ML, L = 1600:
    - [scheme=ccs, channel.antennas=16, frames=4]
    - [scheme=ccs, channel.antennas=90, frames=4]
    - [scheme=ccs, channel.antennas=140, frames=4]
