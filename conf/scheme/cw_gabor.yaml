# @package _global_
defaults:
  - override /channel: awgn
  - override /codebook: gabor

scheme:
  _target_: diffura.schemes.cw_gabor.assemble
  sections: 5 # n' of the Reed-Solomon code
  message_symbols: 3 # k'
  symbol_bits: 12 # q = 2^symbol_bits columns a section
  length: null # N; by default the least prime whose Gabor frame holds the dictionary, here 149
  blocks: 1 # each user sends in one of them; 201 make the paper's frame of 30000 uses

users: 3 # in all blocks together
ebn0_db: 5.0
frames: 500
batch_size: 10

levels:
  _target_: diffura.schemes.cw_gabor.levels.estimate_levels
