# `enhanced` for crowded frames, with a trained pursuit and less work before and after it.
# To make the weights again: diffura experiment=skp_quick_learned
defaults: [enhanced, _self_]

steps: 30
pursuit:
  adaptive: true
  checked_share: 0.15
refiner:
  steps: 2
search:
  patience: 4
  rival_codewords: 3
pretrained:
  impulsive: null
  default: skp_quick
