# MMV-AMP, then the tree decoder.
_target_: diffura.schemes.ccs.CCSReceiver
detector:
  _target_: diffura.schemes.ccs.AMPDetector
  steps: 20
  damping: 0.7
threshold: 0.15 # a listed column's energy, as a share of one user's mean
spare: 5 # a slot lists at most this many columns more than there are users
max_paths: 100000 # of the tree decoder
rank_ambiguous: false # false: a first section with several surviving paths gives no message
