# @package _global_
# Fig. 5b: PUPE with 65 bits on Rayleigh fading. 4 and 10 users a block are 466 and 1167 in all.
defaults:
  - override /scheme: cw_gabor
  - override /channel: rayleigh

scheme:
  sections: 7
  message_symbols: 5
  symbol_bits: 13
  length: 257
users: [4, 10]
ebn0_db: [-4, -2, 0, 2, 4, 6, 8]
frames: 50
plot:
  x: ebn0_db
curves:
  2 antennas: [channel.antennas=2]
  4 antennas: [channel.antennas=4]
  8 antennas: [channel.antennas=8]
