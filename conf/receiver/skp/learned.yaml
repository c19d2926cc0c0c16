# To make the weights again: diffura experiment=skp_learned
defaults: [paper, _self_]

steps: 50
amp:
  feedback_start: 0.08
  wrap: 12
cancellation:
  sightings: 6 # trained trials agree more often, on wrong packets too
  patience: 31
pretrained: skp
