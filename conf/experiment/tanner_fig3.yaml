# @package _global_
# Fig. 3: density evolution at degree 2.
defaults:
  - override /scheme: tanner
  - override /task: analyse

scheme:
  degrees: 2
task:
  only: [evolution]
plot:
  title: "Tanner, Fig. 3: density evolution at degree 2"
