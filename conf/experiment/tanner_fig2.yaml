# @package _global_
# Fig. 2: the chance that a single-ton is there to decode.
defaults:
  - override /scheme: tanner
  - override /task: analyse

task:
  only: [singletons]
plot:
  title: "Tanner, Fig. 2: the chance of a single-ton"
