# More patterns and more patience, for frames that nearly stall.
defaults: [paper, _self_]

steps: 300
patience: 20
pool: 5.0
wrap: 5
