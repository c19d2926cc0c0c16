# A genie: peeling on the frame's own graph, with no noise and no estimation.
_target_: diffura.schemes.tanner.IdealPeeling
order: 3 # a slot with up to this many messages never fails
