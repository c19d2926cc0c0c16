# @package _global_
# Learns the transmitter of every load. Its design.csv ships as diffura/weights/cs_ldpc_designs.csv.
defaults:
  - mimo_benchmark
  - override /task: analyse

task:
  only: [design]
analyses:
  design:
    _target_: diffura.schemes.cs_ldpc.design_search.design_transmitters
    preamble_bits: {100: 14, 200: 14, 300: 15, 500: 15, 800: 16, 1000: 16, 1200: 16, 1600: 16}
    longest_code: 600
    steps: 60
