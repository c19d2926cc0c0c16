# The paper's receiver, with 10 trained AMP steps. To make the two files again:
#   diffura scheme=cw_gabor task=train seed=1
#   diffura experiment=cw_gabor_learned
defaults: [paper, _self_]

steps: 10
amp:
  damping: 0.85 # where training starts
pretrained: # by channel
  awgn: cw_gabor
  rayleigh: cw_gabor_rayleigh
  multipath: cw_gabor_rayleigh
