# @package _global_
# The three receivers against load, on the same signals. The learned one is that of thresholds alone.
defaults:
  - override /scheme: tanner

frames: 200
max_errors: 1500
plot:
  x: users
  y: [total_error]
curves:
  paper: [receiver=paper, "users=[40,48,56,64,72,80]"]
  learned: [receiver=learned, receiver.pretrained=tanner, "users=[48,56,64,72,80]"]
  enhanced: [receiver=enhanced, "users=[250,265,280,290,300]", frames=40]
