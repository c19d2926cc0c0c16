# @package _global_
# Table II: the best degree distributions, by differential evolution.
defaults:
  - override /scheme: tanner
  - override /task: analyse

task:
  only: [best_degrees]
