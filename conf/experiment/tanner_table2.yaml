# @package _global_
# Table II: the best degree distributions, by differential evolution.
defaults:
  - override /scheme: tanner
  - override /task: analyse

seed: 20
task:
  only: [best_degrees]
plot:
  title: "Tanner, Table II: the best degrees"
