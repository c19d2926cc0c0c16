# Three steps of MMV-AMP and four of the data decoder, with trained constants.
# Made by: diffura scheme=cs_ldpc task=train
defaults: [paper, _self_]
steps: 4
detector:
  method: amp
  steps: 3
pretrained: cs_ldpc
