# @package _global_
# The three receivers on the same signals: 3 users on AWGN, unsourced, and sourced with 10 configured.
defaults:
  - override /scheme: cw_gabor

seed: 20
frames: 600
max_errors: 160
plot:
  title: "CW-Gabor: the three receivers with 3 users on AWGN"
  x: ebn0_db
curves:
  paper: [receiver=paper, "ebn0_db=[2,2.5,3,3.5,4]"]
  paper, threshold 1e-7: [receiver=paper, receiver.threshold=1e-7, "ebn0_db=[2,2.5,3]"]
  learned: [receiver=learned, "ebn0_db=[2,2.5,3,3.5,4]"]
  learned, threshold 1e-7: [receiver=learned, receiver.threshold=1e-7, "ebn0_db=[2,2.5,3]"]
  enhanced: [receiver=enhanced, "ebn0_db=[1,1.5,2]"]
  paper, sourced: [scheme=cw_gabor_sourced, receiver=paper, "ebn0_db=[2,2.5,3]"]
  learned, sourced: [scheme=cw_gabor_sourced, receiver=learned, "ebn0_db=[2,2.5,3]"]
  enhanced, sourced: [scheme=cw_gabor_sourced, receiver=enhanced, "ebn0_db=[1,1.5,2]"]
