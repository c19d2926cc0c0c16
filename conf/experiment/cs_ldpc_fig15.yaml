# @package _global_
# Fig. 15: NMSE of the decoded users' channels. 16 to 23 dB are the paper's 13 to 20 dB.
defaults:
  - override /scheme: cs_ldpc

scheme:
  channel_uses: 268
users: 40
ebn0_db: [-6, 0, 16, 23]
frames: 10
plot:
  x: ebn0_db
  y: [nmse_db]
curves:
  Joint: [receiver=joint]
  No-Joint: [receiver=no_joint]
  AMP: [receiver=no_joint, receiver.detector.method=amp]
