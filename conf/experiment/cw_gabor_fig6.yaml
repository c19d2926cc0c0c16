# @package _global_
# Fig. 6a: unsourced against sourced access on AWGN, with 3 active users in 257 uses.
defaults:
  - override /scheme: cw_gabor

seed: 20
users: 3
ebn0_db: [1, 1.5, 2, 2.5, 3]
frames: 600
max_errors: 160
plot:
  title: "CW-Gabor, Fig. 6a: unsourced against sourced on AWGN"
  x: ebn0_db
curves:
  unsourced, threshold 1e-4: [scheme.sections=7, scheme.length=257]
  unsourced, threshold 1e-7: [scheme.sections=7, scheme.length=257, receiver.threshold=1e-7]
  sourced K = 10: [scheme=cw_gabor_sourced, scheme.configured_users=10]
  sourced K = 20: [scheme=cw_gabor_sourced, scheme.configured_users=20]
  sourced K = 30: [scheme=cw_gabor_sourced, scheme.configured_users=30]
