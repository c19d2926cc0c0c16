# A baseline: the enhanced receiver with its pool started from the sent terms.
defaults: [enhanced, _self_]

_target_: diffura.schemes.skp.GenieReceiver
pretrained: null
