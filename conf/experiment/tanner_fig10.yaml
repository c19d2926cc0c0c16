# @package _global_
# Fig. 10: the peeling decoders as printed, against coded compressed sensing, at SNR 0 dB in T channel
# uses. 64 antennas stand in for the paper's limit of infinitely many.
defaults:
  - override /scheme: tanner

seed: 20
users: [5, 10, 15, 20, 30, 40]
frames: 150
max_errors: 1000
plot:
  title: "Tanner, Fig. 10: peeling against coded compressed sensing"
  x: users
  y: [pupe, false_per_user]
curves:
  decoder 1, T = 1420:
    [receiver.order=1, receiver.additions.cap_list=false, scheme.slots=20, ebn0_db=13.07]
  decoder 2, T = 1420:
    [receiver.order=2, receiver.additions.cap_list=false, scheme.slots=20, ebn0_db=13.07]
  decoder 3, T = 1420:
    [receiver.order=3, receiver.additions.cap_list=false, scheme.slots=20, ebn0_db=13.07]
  decoder 1, T = 2840:
    [receiver.order=1, receiver.additions.cap_list=false, scheme.slots=40, ebn0_db=16.08]
  decoder 2, T = 2840:
    [receiver.order=2, receiver.additions.cap_list=false, scheme.slots=40, ebn0_db=16.08]
  decoder 3, T = 2840:
    [receiver.order=3, receiver.additions.cap_list=false, scheme.slots=40, ebn0_db=16.08]
  S-OMP, T = 1430:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=4, ebn0_db=13.1, "users=[5,10,20]", frames=50, max_errors=150]
  covariance, T = 1430:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=4, ebn0_db=13.1, "users=[5,10]", frames=8]
  covariance with 64 antennas, T = 1430:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=130,
     channel.antennas=64, ebn0_db=13.1, "users=[5,10]", frames=8]
  S-OMP with ranked paths, T = 1430:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=130, receiver.rank_ambiguous=true,
     channel.antennas=4, ebn0_db=13.1, "users=[5,10,20]", frames=50, max_errors=150]
  S-OMP, T = 2860:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=4, ebn0_db=16.11, "users=[5,10,20]", frames=50, max_errors=150]
  covariance, T = 2860:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=4, ebn0_db=16.11, "users=[5,10]", frames=8]
  covariance with 64 antennas, T = 2860:
    [scheme=ccs, receiver=paper, scheme.allocation=tanner, scheme.slot_length=260,
     channel.antennas=64, ebn0_db=16.11, "users=[5,10]", frames=8]
  S-OMP with ranked paths, T = 2860:
    [scheme=ccs, receiver=somp, scheme.allocation=tanner, scheme.slot_length=260, receiver.rank_ambiguous=true,
     channel.antennas=4, ebn0_db=16.11, "users=[5,10,20]", frames=50, max_errors=150]
