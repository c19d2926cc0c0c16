# Algorithm 2.
_target_: diffura.schemes.cw_gabor.SourcedReceiver
steps: 20 # AMP steps in all
amp: # each of the first four is a number, or a list with one number a step
  _target_: diffura.inference.amp.AMPSettings
  damping: 0.7 # the weight of the new value
  onsager: 1.0 # a gain on the Onsager term
  noise_scale: 1.0 # a factor on the noise that the denoiser assumes
  prior_scale: 1.0 # a factor on the prior odds of a column
  tolerance: 1.0e-4 # stop when the residual changes by this share of its energy; 0 runs all steps
  adaptive: false # whether those four also follow the state, by a learnable function
round_steps: 2 # AMP steps between two updates of the priors
prior_damping: 0.7 # the weight of the new priors: a number, or a list with one number a round
threshold: 1.0 # the posterior odds from which a user is active
bp_iterations: 2 # of the Reed-Solomon decoder, in each round
bp_weight: 0.5 # a factor on its check messages; also a number or a list
gain_components: 0 # under fading, those of a learnable mixture over a user's power; 0 is Rayleigh
gain_covariance: false # whether that prior also learns the covariance of the antennas
