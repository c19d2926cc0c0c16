# @package _global_
# Fig. 5: the zero-ton detector against its threshold.
defaults:
  - override /scheme: tanner
  - override /task: analyse

task:
  only: [detector]
plot:
  title: "Tanner, Fig. 5: the zero-ton detector"
