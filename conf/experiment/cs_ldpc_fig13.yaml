# @package _global_
# Fig. 13: 70 users at the paper's 8 dB (11 here), against the antennas.
defaults:
  - override /scheme: cs_ldpc

users: 70
ebn0_db: 11
frames: 20
plot:
  x: antennas
  y: [total_error]
curves:
  Joint, L = 800:
    - [scheme.channel_uses=800, channel.antennas=8]
    - [scheme.channel_uses=800, channel.antennas=16]
    - [scheme.channel_uses=800, channel.antennas=30]
    - [scheme.channel_uses=800, channel.antennas=90]
    - [scheme.channel_uses=800, channel.antennas=140]
  Joint, L = 1600:
    - [channel.antennas=8]
    - [channel.antennas=16]
    - [channel.antennas=30]
    - [channel.antennas=90]
    - [channel.antennas=140]
  CB-ML, L = 1600:
    - [scheme=ccs, channel.antennas=8]
    - [scheme=ccs, channel.antennas=16]
    - [scheme=ccs, channel.antennas=30]
    - [scheme=ccs, channel.antennas=90]
    - [scheme=ccs, channel.antennas=140]
