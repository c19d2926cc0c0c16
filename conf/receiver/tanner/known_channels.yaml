# A genie: the paper's decoder, given the channels of the messages that are still in each slot.
defaults: [paper, _self_]

_target_: diffura.schemes.tanner.KnownChannels
