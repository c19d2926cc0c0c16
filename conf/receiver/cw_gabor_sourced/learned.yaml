# The paper's receiver, unrolled for 6 steps and trained. To make the file again:
#   diffura scheme=cw_gabor_sourced task=train seed=1
defaults: [paper, _self_]

steps: 6
round_steps: 1
pretrained: cw_gabor_sourced
