# @package _global_
# Fig. 3: the noiseless phase transition, Gabor against Gaussian.
defaults:
  - override /scheme: cw_gabor
  - override /task: analyse

seed: 20
analyses:
  phase_transition:
    bases: [2, 4, 16, 64, 257]
    trials: [30, 20, 8, 4, 3]
task:
  only: [phase_transition]
plot:
  title: "CW-Gabor, Fig. 3: the noiseless phase transition"
