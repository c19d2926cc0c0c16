# Algorithm 1, then the list decoder of Appendix C.
_target_: diffura.schemes.cw_gabor.ConstantWeightReceiver
steps: 100
amp: # each of the first four is a number, or a list with one number a step
  _target_: diffura.inference.amp.AMPSettings
  damping: 0.7 # the weight of the new value
  onsager: 1.0 # a gain on the Onsager term
  noise_scale: 1.0 # a factor on the noise that the denoiser assumes
  prior_scale: 1.0 # a factor on the prior odds of a column
  tolerance: 1.0e-4 # stop when the residual changes by this share of its energy; 0 runs all steps
  adaptive: false # whether those four also follow the state, by a learnable function
threshold: 1.0e-4 # the posterior odds from which a symbol is in the support
max_symbols: 256 # of a section that the search combines
budget: 65536 # partial words that the list decoder keeps
gain_components: 0 # under fading, those of a learnable mixture over a user's power; 0 is Rayleigh
gain_covariance: false # whether that prior also learns the covariance of the antennas
candidates: 0 # words that a learnable test ranks and may reject; 0 is no test
