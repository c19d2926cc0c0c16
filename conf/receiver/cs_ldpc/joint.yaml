# The paper's name for its full receiver.
defaults: [paper, _self_]
