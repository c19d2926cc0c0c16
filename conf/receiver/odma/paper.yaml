# The scheme has no paper; this is its hand-set receiver.
_target_: diffura.schemes.odma.ODMAReceiver
steps: 80 # at most
patience: 5 # steps without progress that end a frame
pool: 2.0 # patterns that are followed, for each user
wrap: 3 # how far a step's BCJR starts early, in lengths of the code's memory
revisit: 4 # a settled member is decoded in one of this many steps
adaptive: false # whether a learned function adapts the constants to the frame's state
unroll_steps: 8 # that training runs
graded_steps: 3 # the last of those, which carry a gradient
# Learnable; each but the threshold is a number, or a list with one number a step.
damping: 0.7
field_gain: 1.0 # on what the samples say
extrinsic_gain: 1.0 # on what the code says of a symbol
odds_gain: 1.0 # on a pattern's log-odds
least_odds: -10.0 # the log-odds from which a pattern is worth a BCJR
settled: 0.02 # a member with a smaller share of its energy in doubt is settled
memory: 0.85 # the share of the code's evidence on a pattern that the next step remembers
progress: 0.25 # a step makes progress if it cancels this much of one user's energy
threshold: 0.1 # the probability from which a message is listed
