# To make the weights again: diffura experiment=odma_learned
defaults: [paper, _self_]

pretrained: odma
