# The paper's receiver, unrolled for 10 steps and trained. To make the file again:
#   diffura scheme=cw_gabor_sourced task=train seed=1
defaults: [paper, _self_]

steps: 10
amp:
  damping: 0.85 # where training starts
round_steps: 1
pretrained: cw_gabor_sourced
