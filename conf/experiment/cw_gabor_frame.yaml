# @package _global_
# The whole frame of Section VI: 201 blocks of 149 uses, and each user in a random one.
defaults:
  - override /scheme: cw_gabor

scheme:
  blocks: 201
seed: 20
users: [200, 400, 600]
ebn0_db: 5.0
frames: 30
batch_size: 1
plot:
  title: "CW-Gabor: the whole frame of 201 blocks at 5 dB"
