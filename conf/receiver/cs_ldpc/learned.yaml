# Three steps of MMV-AMP and four of the data decoder, with trained constants.
# Made by: diffura scheme=cs_ldpc task=train receiver.protocol.collision_threshold=1.25
defaults: [paper, _self_]
steps: 4
detector:
  method: amp
  steps: 3
protocol:
  collision_threshold: 1.25 # a short detector underestimates the energy
# The file for shadowed gains brings its own depths and modules; docs/learning.md makes it.
pretrained: {cell: cs_ldpc_cell_wide, file: cs_ldpc_cell_wide, default: cs_ldpc}
