# @package _global_
# Fig. 11: Fig. 12 at degree 2.
defaults:
  - tanner_fig12
  - _self_

scheme:
  degrees: 2
plot:
  title: "Tanner, Fig. 11: throughput at degree 2"
