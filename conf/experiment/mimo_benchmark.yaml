# @package _global_
# The common MIMO benchmark: 100 bits, 3200 complex uses, 50 antennas, no feedback.
defaults:
  - override /scheme: cs_ldpc
  - override /receiver: enhanced
  - override /codebook: dft

scheme:
  message_bits: 100
  channel_uses: 3200
  preamble_bits: 14
  preamble_length: 1000
  power_split: 0.28
  modulation: qpsk
  code:
    length: 258 # rate 1/3
    column_weights: [2, 2, 2, 3, 6]
channel:
  antennas: 50
users: 100
ebn0_db: [-12.8, -12.3, -10.5]
frames: 40
plot:
  y: [total_error]
