# @package _global_
# Fig. 12: throughput at degree 3: asymptotic, ideal at finite size, with known channels, blind.
defaults:
  - override /scheme: tanner
  - override /task: analyse

seed: 20
users: [12, 24, 36, 48, 60, 72, 84, 96, 108]
frames: 25
task:
  only: [throughput]
analyses:
  throughput:
    _target_: diffura.schemes.tanner.design.analyses.throughput
    users: ${users}
    ebn0_db: ${ebn0_db}
    frames: ${frames}
    seed: ${seed}
    batch_size: ${batch_size}
plot:
  title: "Tanner, Fig. 12: throughput at degree 3"
