# docs/learning.md has the command that makes each file.
defaults: [paper, _self_]

per_test: true
steps: 4
statistics: true
# receiver.pretrained=tanner loads thresholds alone, from: diffura experiment=tanner_learned
pretrained: {cell: tanner_cell, file: tanner_cell, default: tanner_rayleigh}
