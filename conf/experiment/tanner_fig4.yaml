# @package _global_
# Fig. 4: density evolution at degree 3.
defaults:
  - override /scheme: tanner
  - override /task: analyse

task:
  only: [evolution]
plot:
  title: "Tanner, Fig. 4: density evolution at degree 3"
