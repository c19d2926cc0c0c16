# The paper's receiver, unrolled for 6 steps and trained. To make the two files again:
#   diffura scheme=cw_gabor task=train seed=1
#   diffura scheme=cw_gabor task=train seed=1 channel=rayleigh 'train.users=[6,8,10]' 'train.ebn0_db=[3,7]'
defaults: [paper, _self_]

steps: 6
threshold: 1.0e-3 # where training starts
pretrained: # by channel
  awgn: cw_gabor
  rayleigh: cw_gabor_rayleigh
  multipath: cw_gabor_rayleigh
