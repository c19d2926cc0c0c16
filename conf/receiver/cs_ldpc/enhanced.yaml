# No feedback: AMP, LMMSE across the antennas, soft data-aided channels, blind separation.
_target_: diffura.schemes.cs_ldpc.EnhancedReceiver
steps: 15 # of one pass
passes: 8
least_log_odds: -4.0 # a preamble above this is tried
search_log_odds: 3.0 # a word from ordered-statistics decoding needs this; null turns it off
detector:
  _target_: diffura.schemes.cs_ldpc.PreambleDetector
  method: amp
  steps: 20
  damping: 0.8
  activity_prior: 1.0
messages:
  _target_: diffura.schemes.cs_ldpc.MessageSettings
  symbol_damping: 1.0
  symbol_weight: 1.0
  check_damping: 1.0
  check_weight: 1.0
