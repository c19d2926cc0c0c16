# @package _global_
# Fig. 5: NMSE by step with diagonal and with full covariances. The paper gives no Eb/N0.
# The full form takes about 10 s a step and 3 GB.
defaults:
  - override /scheme: cs_ldpc
  - override /task: analyse

scheme:
  preamble_bits: 9
  preamble_length: 200
seed: 20
users: 30
frames: 1
plot:
  title: "CS-LDPC, Fig. 5: diagonal against full covariances"
task:
  only: [detector]
analyses:
  detector:
    methods: [edge, edge_full]
    steps: 8
    frames: ${frames}
