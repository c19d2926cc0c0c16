# A genie, not a receiver: the enhanced search, with the words sent put into its pool.
defaults: [enhanced, _self_]

_target_: diffura.schemes.cw_gabor.GenieReceiver
pretrained: null
