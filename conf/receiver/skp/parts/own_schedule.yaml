# @package _global_
# Shipped weights are fine-tuned at their own depth and feedback schedule.
train:
  words: []
