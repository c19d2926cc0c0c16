# CB-ML, with the tree's ambiguous paths ranked where the published decoder drops them.
defaults: [paper, _self_]

rank_ambiguous: true
