# A baseline, not a receiver: it is told every user's preamble and channel.
_target_: diffura.schemes.cs_ldpc.GenieReceiver
steps: 50
