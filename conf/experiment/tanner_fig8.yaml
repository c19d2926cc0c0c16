# @package _global_
# Fig. 8: missed and false words against the SNR, which is Eb/N0 less 16.08 dB.
defaults:
  - override /scheme: tanner

seed: 20
ebn0_db: [10.08, 12.08, 14.08, 16.08, 18.08, 20.08]
frames: 500
max_errors: 8000
plot:
  title: "Tanner, Fig. 8: errors against the SNR, with the list capped"
  x: snr_db
  y: [pupe, false_per_user]
curves:
  decoder 1, d = 2: [receiver.order=1, scheme.degrees=2, users=20]
  decoder 1, d = 3: [receiver.order=1, scheme.degrees=3, users=20]
  decoder 2, d = 2: [receiver.order=2, scheme.degrees=2, users=40]
  decoder 2, d = 3: [receiver.order=2, scheme.degrees=3, users=40]
  decoder 3, d = 2: [receiver.order=3, scheme.degrees=2, users=56]
  decoder 3, d = 3: [receiver.order=3, scheme.degrees=3, users=56]
