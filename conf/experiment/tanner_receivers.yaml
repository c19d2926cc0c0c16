# @package _global_
# The three receivers against load, on the same signals.
defaults:
  - override /scheme: tanner

seed: 20
frames: 400
max_errors: 3000
plot:
  title: "Tanner: the three receivers at SNR 0 dB"
  x: users
  y: [total_error]
curves:
  paper: [receiver=paper, "users=[40,48,52,56,60,64,72]"]
  learned: [receiver=learned, "users=[56,72,80,84,88,92,96,104]"]
  enhanced:
    - [receiver=enhanced, users=280, frames=80]
    - [receiver=enhanced, "users=[300,310]", frames=50, max_errors=2000]
