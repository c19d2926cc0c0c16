# To make the two files again:
#   diffura experiment=skp_learned
#   diffura scheme=skp channel=impulsive task=train seed=1
defaults: [paper, parts/own_schedule@_global_, _self_]

steps: 50
amp:
  damping: 0.3
  feedback_start: 0.08
  wrap: 12
cancellation:
  sightings: 6 # trained trials agree more often, on wrong packets too
  patience: 31
pretrained: # by channel
  impulsive: skp_impulsive # brings its own settings
  default: skp
