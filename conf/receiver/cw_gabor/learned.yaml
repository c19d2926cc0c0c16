# The paper's receiver, trained. docs/learning.md has the command that makes each file.
defaults: [paper, _self_]

steps: 10
amp:
  damping: 0.85 # where training starts
pretrained: # by channel; the files for other channels than the paper's bring their own settings
  awgn: cw_gabor
  rayleigh: cw_gabor_rayleigh
  multipath: cw_gabor_rayleigh
  cell: cw_gabor_cell
  file: cw_gabor_cell
  impulsive: cw_gabor_impulsive
