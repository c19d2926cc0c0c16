# @package _global_
# Fig. 4: PUPE against Eb/N0, with the parameters of its caption. The caption names no loads.
defaults:
  - override /scheme: skp

scheme:
  segments: 4
  segment_length: 48
  generators: [23, 33]
  reference_symbols: 4
  crc_bits: 4
receiver:
  cancellation:
    entropy_threshold: 16.0
    sightings: 2
    patience: 3

seed: 20
ebn0_db: [1.0, 2.0, 3.0, 4.0]
max_errors: 100
plot:
  title: "SKP, Fig. 4: PUPE against Eb/N0, with a 16-state code"
  x: ebn0_db
curves:
  50 users: [users=50, frames=400]
  100 users: [users=100, frames=100]
  150 users: [users=150, frames=67]
