# @package _global_
# Fig. 6a: unsourced against sourced access on AWGN, with 3 active users in 257 uses.
defaults:
  - override /scheme: cw_gabor

users: 3
ebn0_db: [1, 1.5, 2, 2.5, 3, 3.5, 4]
frames: 300
plot:
  x: ebn0_db
curves:
  unsourced: [scheme.sections=7, scheme.length=257]
  unsourced, low threshold: [scheme.sections=7, scheme.length=257, receiver.threshold=1e-7]
  sourced, K = 10: [scheme=cw_gabor_sourced, scheme.configured_users=10]
  sourced, K = 20: [scheme=cw_gabor_sourced, scheme.configured_users=20]
  sourced, K = 30: [scheme=cw_gabor_sourced, scheme.configured_users=30]
