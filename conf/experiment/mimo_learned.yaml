# @package _global_
# The MIMO benchmark with the transmitter that was learned for each load.
defaults:
  - mimo_benchmark

scheme:
  design: true
  preamble_bits: null
  preamble_length: null
  power_split: null
  code:
    length: null
    column_weights: null
users: 100
ebn0_db: -13.25
frames: 20
