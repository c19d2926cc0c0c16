# @package _global_
# Learns the power levels of every load. Its design.csv ships as diffura/weights/odma_levels.csv.
defaults:
  - override /scheme: odma
  - override /task: analyse

analyses:
  evolution: null
  design:
    _target_: diffura.schemes.odma.analysis.design_levels
    loads: [100, 130, 150, 160, 170, 180, 190, 200, 210, 220, 230, 240, 250, 260, 270, 280, 290,
            300, 310, 320, 330, 340, 350, 360, 370, 380, 390, 400]
    levels: 4
    steps: 200
    trials: 2048 # words at each point of the code's transfer curves
