# The paper's Joint receiver: Algorithms 1 to 4.
_target_: diffura.schemes.cs_ldpc.CsLdpcReceiver
steps: 30 # of one pass of the data decoder
detector:
  _target_: diffura.schemes.cs_ldpc.PreambleDetector
  method: edge # edge: Algorithm 2, diagonal; edge_full: with full covariances; amp: MMV-AMP
  steps: 20
  damping: 0.6
  activity_prior: 1.0 # a factor on the prior odds, which are users / 2^Bp
protocol:
  _target_: diffura.schemes.cs_ldpc.CollisionProtocol
  rounds: 3 # tmax
  collision_threshold: 1.39 # η / M
  energy_floor: 0.1 # γ / M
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
