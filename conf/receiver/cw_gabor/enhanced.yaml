# Soft list decoding, joint selection by the likelihood of y, cancellation and further passes.
_target_: diffura.schemes.cw_gabor.EnhancedReceiver
steps: 6 # AMP steps in each pass
amp: # each of the first four is a number, or a list with one number a step
  _target_: diffura.inference.amp.AMPSettings
  damping: 0.85 # the weight of the new value
  onsager: 1.0 # a gain on the Onsager term
  noise_scale: 1.0 # a factor on the noise that the denoiser assumes
  prior_scale: 1.0 # a factor on the prior odds of a column
  tolerance: 1.0e-3 # stop when the residual changes by this share of its energy; 0 runs all steps
  adaptive: false # whether those four also follow the state, by a learnable function
search:
  _target_: diffura.schemes.cw_gabor.SearchSettings
  symbols: 256 # of each section that the list decoder tries
  erasures: 1 # sections in which a word's symbol need not be among them
  budget: 32768 # codewords that the list decoder scores, about
  candidates: 24 # of those, the best that a pass adds to the pool
  retries: 3 # passes in a row that may find no new sure word
feedback: 0.3 # how much a doubtful word raises the prior of its symbols
threshold: 0.1 # the posterior odds from which a word is listed
gain_components: 0 # under fading, those of a learnable mixture over a user's power; 0 is Rayleigh
gain_covariance: false # whether that prior also learns the covariance of the antennas
pretrained: # by channel
  impulsive: cw_gabor_impulsive_enhanced
  default: null
