# Rank the patterns, list-decode each with the rest as white noise, cancel, and repeat.
_target_: diffura.schemes.odma_polar.ODMAPolarReceiver
steps: 30 # the most rounds
list_size: 128 # or rising sizes, such as [16, 128], each tried where the CRC still fails
spare: 5 # a round tries this many patterns more than there are users left
threshold: 0.5 # the least gain of a word that passes the CRC
noise_scale: 1.0 # times the variance in the LLRs
local_noise: 0.0 # the share of the interference that is put where the tried patterns are
recheck: false # decode each word again once the others are cancelled
