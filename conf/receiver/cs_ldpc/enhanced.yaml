# No feedback: AMP, soft data-aided channels, blind separation, a search for stalled users.
_target_: diffura.schemes.cs_ldpc.EnhancedReceiver
method: auto # bilinear_amp from crowd.least_antennas on, if the codebook is like noise; else lmmse
steps: 15 # of one pass
passes: 12
loss_passes: 1 # that training follows
least_log_odds: -4.0 # a preamble above this is tried
search_log_odds: 3.0 # a codeword from the search needs this; null turns it off
detector:
  _target_: diffura.schemes.cs_ldpc.PreambleDetector
  method: amp
  steps: 20
  damping: 0.8
  activity_prior: 1.0
  components: 0 # of a learnable mixture over the users' power
  covariance: false # with components, a learnable covariance across the antennas
  adaptive: false # the constants of amp follow its state
messages:
  _target_: diffura.schemes.cs_ldpc.MessageSettings
  symbol_damping: 1.0
  symbol_weight: 1.0
  check_damping: 1.0
  check_weight: 1.0
crowd: # the settings of method=bilinear_amp; with null, auto takes lmmse
  _target_: diffura.schemes.cs_ldpc.CrowdSettings
  least_antennas: 24
  damping: 0.9
  spare: 100 # preambles that a pass tries beside those above least_log_odds
  tries: 128 # of the last search for a stalled candidate
  focus_users: 600 # from this load on, a pass works on the candidates in doubt; null is never
  pass_tries: 4 # of the search after each pass
  sure_llr: 4.0 # a codeword that meets its checks with all LLRs beyond this is not searched
  pinned_log_odds: 3.0 # a searched codeword above this is cancelled as if it were known
  progress: 1.01 # a pass that lowers the noise by this factor has helped
  margin: 5.0 # a candidate this far below least_log_odds leaves
  rise: 3.0 # it comes back once its preamble's log-odds have risen by this
  split_log_odds: 2.0 # of two users against one, above which a stalled candidate is split
  rarity: 9.0 # those odds are divided by this power of the share that stalls
# Made by: diffura scheme=cs_ldpc channel=cell task=train receiver=enhanced
#   receiver.pretrained=null receiver.detector.covariance=false
pretrained: {cell: cs_ldpc_enhanced_cell, file: cs_ldpc_enhanced_cell, default: null}
