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
threshold: 1.0e-4 # the posterior odds from which a symbol is in the support
max_symbols: 256 # of a section that the search combines
budget: 65536 # partial words that the list decoder keeps
