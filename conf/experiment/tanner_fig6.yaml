# @package _global_
# Fig. 6: missed and false words against the load, at SNR 0 dB.
# The paper defines its FER by the false ones, and uses it as a miss rate.
defaults:
  - override /scheme: tanner

seed: 20
users: [12, 20, 28, 40, 48, 56, 64, 72]
frames: 500
max_errors: 8000
plot:
  title: "Tanner, Fig. 6: errors against the load, with the list capped"
  x: users
  y: [pupe, false_per_user]
curves:
  decoder 1, d = 2: [receiver.order=1, scheme.degrees=2]
  decoder 1, d = 3: [receiver.order=1]
  decoder 1, irregular: [receiver.order=1, "scheme.degrees={2:0.4360,3:0.2032,5:0.3608}"]
  decoder 2, d = 2: [receiver.order=2, scheme.degrees=2]
  decoder 2, d = 3: [receiver.order=2]
  decoder 2, irregular: [receiver.order=2, "scheme.degrees={2:0.8244,5:0.1756}"]
  decoder 3, d = 2: [receiver.order=3, scheme.degrees=2]
  decoder 3, d = 3: [receiver.order=3]
  decoder 3, irregular: [receiver.order=3, "scheme.degrees={2:0.9091,5:0.0909}"]
