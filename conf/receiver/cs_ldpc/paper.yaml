# The paper's Joint receiver: Algorithms 1 to 4.
_target_: diffura.schemes.cs_ldpc.CsLdpcReceiver
steps: 30 # of one pass of the data decoder
loss_passes: 1 # that training follows; with more than 1, the feedback too
detector:
  _target_: diffura.schemes.cs_ldpc.PreambleDetector
  method: edge # edge: Algorithm 2, diagonal; edge_full: with full covariances; amp: MMV-AMP
  steps: 20
  damping: 0.6
  activity_prior: 1.0 # a factor on the prior odds, which are users / 2^Bp
  components: 0 # of a learnable mixture over the users' power
  covariance: false # with components, a learnable covariance across the antennas
  adaptive: false # the constants of amp follow its state
protocol:
  _target_: diffura.schemes.cs_ldpc.CollisionProtocol
  rounds: 3 # tmax
  collision_threshold: 1.39 # η / M
  energy_floor: 0.1 # γ / M
  adaptive: false # both thresholds follow further statistics
messages:
  _target_: diffura.schemes.cs_ldpc.MessageSettings
  symbol_damping: 1.0
  symbol_weight: 1.0
  check_damping: 1.0
  check_weight: 1.0
schedule:
  _target_: diffura.schemes.cs_ldpc.Schedule
  cancellation: true
  joint_updates: 20
