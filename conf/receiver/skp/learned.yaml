# The weights are the weights.safetensors of: diffura scheme=skp task=train seed=1
defaults: [paper, _self_]

steps: 50
amp:
  feedback_start: 0.08
  wrap: 12
pretrained: skp
