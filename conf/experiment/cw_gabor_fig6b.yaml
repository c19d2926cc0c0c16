# @package _global_
# Fig. 6b: unsourced against sourced access (PPM alone) on Rayleigh fading, with 6 active users
# in 149 uses and 4 antennas.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh

seed: 20
users: 6
ebn0_db: [1, 2, 3, 4, 5]
frames: 150
max_errors: 150
plot:
  title: "CW-Gabor, Fig. 6b: unsourced against sourced on Rayleigh fading"
  x: ebn0_db
curves:
  unsourced, threshold 1e-4: []
  unsourced, threshold 1e-7: [receiver.threshold=1e-7]
  sourced K = 10:
    [scheme=cw_gabor_sourced, scheme.length=149, scheme.stride=null, scheme.configured_users=10,
     scheme.sections=4, scheme.message_symbols=4, scheme.symbol_bits=9]
  sourced K = 34:
    [scheme=cw_gabor_sourced, scheme.length=149, scheme.stride=null, scheme.configured_users=34,
     scheme.sections=5, scheme.message_symbols=5, scheme.symbol_bits=7]
  sourced K = 57:
    [scheme=cw_gabor_sourced, scheme.length=149, scheme.stride=null, scheme.configured_users=57,
     scheme.sections=6, scheme.message_symbols=6, scheme.symbol_bits=6]
  sourced K = 99:
    [scheme=cw_gabor_sourced, scheme.length=149, scheme.stride=null, scheme.configured_users=99,
     scheme.sections=7, scheme.message_symbols=7, scheme.symbol_bits=5]
  sourced K = 154:
    [scheme=cw_gabor_sourced, scheme.length=149, scheme.stride=null, scheme.configured_users=154,
     scheme.sections=9, scheme.message_symbols=9, scheme.symbol_bits=4]
