# The weights are the weights.safetensors of: diffura experiment=tanner_learned
defaults: [paper, _self_]

per_test: true
steps: 4
pretrained: tanner
