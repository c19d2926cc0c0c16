# Trained to be quick. To make the weights again: diffura experiment=odma_quick_learned
defaults: [paper, _self_]

patience: 1
pool: 1.1
adaptive: true
damping: 1.0
least_odds: -6.0
pretrained: odma_quick
