# @package _global_
# Fig. 15: NMSE of the decoded users' channels only, which favours Joint.
# 16 to 23 dB are the paper's 13 to 20 dB.
defaults:
  - override /scheme: cs_ldpc

scheme:
  channel_uses: 268
seed: 20
users: 40
ebn0_db: [-10, 4, 18, 23]
frames: 3
max_errors: 150
plot:
  title: "CS-LDPC, Fig. 15: the error of the decoded users' channels"
  x: ebn0_db
  y: [nmse_db]
curves:
  Joint:
    - [receiver=joint]
    - [receiver=joint, "ebn0_db=[-9,-8,-7,16]", frames=16]
  No-Joint:
    - [receiver=no_joint]
    - [receiver=no_joint, "ebn0_db=[-9,-8,-7]", frames=16]
    - [receiver=no_joint, ebn0_db=16, frames=30]
  AMP:
    - [receiver=no_joint, receiver.detector.method=amp]
    - [receiver=no_joint, receiver.detector.method=amp, "ebn0_db=[-8,16]", frames=16]
