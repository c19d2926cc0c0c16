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
pursuit: # the search of a crowded frame; null turns it off
  _target_: diffura.schemes.skp.PursuitSettings
  least_load: 1.5 # users a row, from which a frame is crowded
  rounds: 400 # the most
  patience: 50 # the most rounds in a row that decode no more users
  relays: 16 # the most times that a stalled frame returns from the trials
  relay_rounds: 30 # the most rounds each time
  steps: 4 # of segment BP in a round
  revisit: 12 # a term at rest takes part in one of this many rounds
  adaptive: false # whether a learned function adapts the constants to each term
  # The numbers from here on are learnable.
  births: 0.3 # the most new terms in a round, over the users
  damping: 0.5 # of the patterns
  symbol_damping: 0.8
  code_gain: 1.4 # of the code's LLRs
  jitter: 3.0 # the spread of each term's optimism, drawn anew in each round
  presence_temperature: 1.2 # divides a term's log-odds
  proposals: 4.0 # for each new term
  same_user: 0.55 # two terms with a larger cosine than this describe one user
  row_onsager: 0.9 # the weights of the Onsager terms for uncertain patterns
  symbol_onsager: 0.55
  least_spread: 0.03 # the least variance of a row's number of users
  reference_floor: 0.05 # added to the variance of the references' mean
  digit_doubt: 0.03 # the least chance that a pattern's likeliest digits are wrong
  checked_share: 0.3 # the most terms of a step whose BCJR takes in the CRC
  least_entropy: 0.1 # in nats, of a codeword that the CRC can still change
  most_entropy: 12.0
  clear_doubt: 0.15 # a sure term whose symbols have less variance counts as decoded
  settled_doubt: 0.02 # with less than this, and more than settled_evidence, it rests
  settled_evidence: 20.0
  # null takes the first of these values for up to two segments, and the second for more.
  optimism: null # 4, 2: added to a term's log-odds
  pattern_temperature: null # 0.05, 0.6: divides the digits' scores
  loyalty: null # 6, 0: the lead that another row needs over a term's present one
  symbol_gain: null # 1, 1.12: of the rows' LLRs of the symbols
  exact_rows: null # true, false: detect each row's users jointly, not as Gaussian noise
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
  rival_codewords: 15 # that list decoding tries for each term, beside the likeliest
# To make the file again: diffura scheme=skp channel=impulsive receiver=enhanced
#   receiver.pretrained=null task=train seed=1
pretrained: # by channel
  impulsive: skp_impulsive_enhanced
  default: null
