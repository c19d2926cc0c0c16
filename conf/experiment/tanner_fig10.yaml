# @package _global_
# Fig. 10: the peeling decoders against coded compressed sensing, at SNR 0 dB in T channel uses.
# 64 antennas stand in for the paper's limit of infinitely many.
defaults:
  - override /scheme: tanner

users: [5, 10, 20, 40]
frames: 30
plot:
  x: users
  y: [pupe, false_per_user]
curves:
  decoder 1, T = 1420: [receiver.order=1, scheme.slots=20, ebn0_db=13.07, frames=200]
  decoder 2, T = 1420: [receiver.order=2, scheme.slots=20, ebn0_db=13.07, frames=200]
  decoder 3, T = 1420: [receiver.order=3, scheme.slots=20, ebn0_db=13.07, frames=200]
  decoder 1, T = 2840: [receiver.order=1, scheme.slots=40, ebn0_db=16.08, frames=200]
  decoder 2, T = 2840: [receiver.order=2, scheme.slots=40, ebn0_db=16.08, frames=200]
  decoder 3, T = 2840: [receiver.order=3, scheme.slots=40, ebn0_db=16.08, frames=200]
  S-OMP, T = 1430:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=4, ebn0_db=13.1]
  covariance, T = 1430:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=4, ebn0_db=13.1]
  covariance, 64 antennas, T = 1430:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=64, ebn0_db=13.1]
  S-OMP, ranked paths, T = 1430:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=4, ebn0_db=13.1, receiver.rank_ambiguous=true]
  S-OMP, T = 2860:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=4, ebn0_db=16.11]
  covariance, T = 2860:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=4, ebn0_db=16.11]
  covariance, 64 antennas, T = 2860:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=64, ebn0_db=16.11]
  S-OMP, ranked paths, T = 2860:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=4, ebn0_db=16.11, receiver.rank_ambiguous=true]
