_target_: diffura.schemes.skp.SKPReceiver
# The load sets steps, damping, sightings and patience where they are null; see docs/schemes/skp.md.
steps: null # BiG-AMP steps a trial
seed: 0 # of the trials' random starts
amp:
  _target_: diffura.schemes.skp.BiGAMPSettings
  # Learnable; each is a number, or a list with one number a step.
  damping: null
  estimate_damping: 0.6
  noise_scale: 1.0
  output_gain: 1.0
  symbol_gain: 1.0
  pattern_gain: 1.0
  symbol_temperature: 1.0
  pattern_temperature: 1.0
  prior_gain: 1.0
  start_scale: 0.1
  feedback_start: 0.2 # the share of the steps before the first BCJR
  feedback_every: 5
  wrap: 32 # steps round the circle in BCJR's feedback; null is exact MAP, and far slower
  adaptive: false # a learnable response scales the constants by residual energy, load and progress
cancellation:
  _target_: diffura.schemes.skp.Cancellation
  entropy_threshold: 32.0 # H_thr, learnable
  sightings: null # T_thr: the trials that must find a packet before it is cancelled
  patience: null # T_max
  flips: 1 # weakest bits that may be inverted to pass the CRC
  together: null # trials on the same Y; null is 1, and T_thr of them keep a GPU busier
  weighted: false # a sighting counts for a learnable function of the packet's statistics
