# @package _global_
defaults:
  - override /channel: awgn
  - override /codebook: gabor

scheme:
  _target_: diffura.schemes.cw_gabor.assemble_sourced
  configured_users: 10 # K, each with a dictionary of its own
  sections: 15 # n' of the Reed-Solomon code
  message_symbols: 9 # k'; as many as sections leaves PPM alone
  symbol_bits: 4 # q = 2^symbol_bits columns a section
  length: 257 # N; null takes the least prime whose Gabor frame holds all dictionaries
  stride: 257 # columns from one dictionary to the next, here one basis each; null packs them

users: 3 # the active ones
ebn0_db: 4.0
frames: 500
batch_size: 10
