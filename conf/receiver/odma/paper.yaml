# The scheme has no paper; this is its hand-set receiver.
_target_: diffura.schemes.odma.ODMAReceiver
steps: 80 # at most
patience: 5 # steps without progress that end a frame
pool: 2.0 # patterns that are followed, for each user
wrap: 3 # how far a step's BCJR starts early, in lengths of the code's memory
unroll_steps: 8 # that training runs
graded_steps: 3 # the last of those, which carry a gradient
# Learnable; each but the threshold is a number, or a list with one number a step.
damping: 0.7
field_gain: 1.0 # on what the samples say
extrinsic_gain: 1.0 # on what the code says of a symbol
odds_gain: 1.0 # on a pattern's log-odds
threshold: 0.1 # the probability from which a message is listed
