# @package _global_
# Table I: the thresholds of regular and irregular graphs.
defaults:
  - override /scheme: tanner
  - override /task: analyse

task:
  only: [thresholds]
plot:
  title: "Tanner, Table I: thresholds"
