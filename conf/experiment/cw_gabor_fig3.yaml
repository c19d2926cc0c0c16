# @package _global_
# Fig. 3: the noiseless phase transition, Gabor against Gaussian.
defaults:
  - override /scheme: cw_gabor
  - override /task: analyse

task:
  only: [phase_transition]
