# @package _global_
# Fig. 13: 70 users at the paper's 8 dB (11 here), against the antennas.
# The paper gives no damping. The default, 0.6, loses whole frames with this many antennas.
defaults:
  - override /scheme: cs_ldpc

seed: 20
users: 70
ebn0_db: 11
max_errors: 600
plot:
  title: "CS-LDPC, Fig. 13: errors against the antennas, for two frame lengths"
  x: antennas
  y: [total_error]
curves:
  Joint, L = 800:
    - [scheme.channel_uses=800, receiver.detector.damping=0.35, channel.antennas=6, frames=40]
    - [scheme.channel_uses=800, receiver.detector.damping=0.35, channel.antennas=8, frames=40]
    - [scheme.channel_uses=800, receiver.detector.damping=0.35, channel.antennas=16, frames=40]
    - [scheme.channel_uses=800, receiver.detector.damping=0.35, channel.antennas=90, frames=24]
  Joint, L = 1600:
    - [receiver.detector.damping=0.35, channel.antennas=6, frames=40]
    - [receiver.detector.damping=0.35, channel.antennas=8, frames=40]
    - [receiver.detector.damping=0.35, channel.antennas=16, frames=40]
    - [receiver.detector.damping=0.35, channel.antennas=140, frames=40]
  CB-ML, L = 1600:
    - [scheme=ccs, channel.antennas=16, frames=4]
    - [scheme=ccs, channel.antennas=90, frames=4]
    - [scheme=ccs, channel.antennas=140, frames=4]
