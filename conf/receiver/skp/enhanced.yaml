_target_: diffura.schemes.skp.EnhancedReceiver
steps: 60 # BiG-AMP steps a trial
seed: 0 # of the trials' random starts
amp:
  _target_: diffura.schemes.skp.BiGAMPSettings
  damping: 0.25
  estimate_damping: 0.7
  noise_scale: 1.2
  output_gain: 0.85
  symbol_gain: 0.85
  pattern_gain: 2.0
  symbol_temperature: 0.7
  pattern_temperature: 1.5
  prior_gain: 0.8
  start_scale: 0.1
  feedback_start: 0.1
  feedback_every: 4
  wrap: 24
  adaptive: false
refiner:
  _target_: diffura.schemes.skp.RefinerSettings
  steps: 4 # of edge BP in a pass; a round has two passes
  damping: 0.7
  code_gain: 0.6
  temperature: 1.0
  doubt_penalty: 1.5
search:
  _target_: diffura.schemes.skp.Search
  rounds: 100 # the most trials
  patience: 8 # trials in a row that add no evidence; more while many users are missing
  spare_terms: 4
  turnover: 5.0 # how readily weak terms are re-seeded in crowded rows
  least_posterior: 0.05 # of a listed message
  audits: 3 # how often to search again round sure terms that hold no message
# To make the file again: diffura scheme=skp channel=impulsive receiver=enhanced
#   receiver.pretrained=null task=train seed=1
pretrained: # by channel
  impulsive: skp_impulsive_enhanced
  default: null
