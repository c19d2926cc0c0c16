# @package _global_
# The whole frame of Section VI: 201 blocks of 149 uses, and each user in a random one.
defaults:
  - override /scheme: cw_gabor

scheme:
  blocks: 201
users: [200, 400, 600]
ebn0_db: 5.0
frames: 5
batch_size: 1
