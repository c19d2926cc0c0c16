# @package _global_
# Li et al., Section VI. Their 10 dB is 13 dB in our convention.
defaults:
  - override /channel: rayleigh
  - override /codebook: gaussian

scheme:
  _target_: diffura.schemes.cs_ldpc.assemble
  message_bits: null # B: 96, or with a parity_check file what that code and the preamble carry
  preamble_bits: 12 # Bp
  preamble_length: 100 # Lp
  channel_uses: 1600 # L
  modulation: bpsk # or qpsk
  power_split: null # the preamble's share of the energy; by default every symbol has equal power
  window_slide: null # B0; by default Bp / 2
  parity_check: null # a file with a parity-check matrix, in place of the code below
  lifting: null # Z, if that file is a quasi-cyclic base matrix
  lifting_from: null # the Z that its shifts were written for, if they scale: 96 for WiMAX
  code: # the scheme's own LDPC code; with code=, only its length applies
    _target_: diffura.schemes.cs_ldpc.CodeDesign
    length: null # by default rate 1/2
    column_weights: [3] # repeated over the columns
    degrees: null # in their place, learnable fractions of the bits, such as {2: 0.6, 3: 0.3, 8: 0.1}
    seed: 0
  design: false # true takes the keys that are null from the shipped design: experiment=mimo_learned
  design_users: null # the load of that design; by default `users`
  design_errors: 0.05 # the errors at which `degrees` learns to need the least Eb/N0

levels:
  _target_: diffura.schemes.cs_ldpc.levels.estimate_levels

channel:
  antennas: 30
users: 50
ebn0_db: 13
frames: 40
batch_size: ${by_device:1,8} # on a device, the per-edge detector holds 0.4 GB a frame

train:
  # The depth of receiver=learned. train.words=[] trains the paper's own, at 30 times the cost.
  words: [receiver.detector.method=amp, receiver.detector.steps=3, receiver.steps=4]
  adapt_words:
    default:
      - receiver.detector.steps=16
      - receiver.detector.components=8
      - receiver.detector.covariance=true
      - receiver.detector.adaptive=true
      - receiver.protocol.adaptive=true
      - receiver.steps=8
      - receiver.loss_passes=5
      - train.parameters=[receiver.*]
      - train.tied=all
      - train.users=[25,50,75]
      - train.ebn0_db=[3,13]
      - train.steps=120
      - train.validate_every=60
    enhanced:
      - receiver.method=lmmse
      - receiver.detector.steps=20
      - receiver.detector.components=8
      - receiver.detector.covariance=true
      - receiver.detector.adaptive=true
      - receiver.steps=15
      - receiver.loss_passes=2
      - train.parameters=[detector.*]
      - train.tied=all
      - train.users=[25,50,75]
      - train.ebn0_db=[3,13]
      - train.steps=100
      - train.validate_every=100
  site:
    words:
      enhanced:
        - receiver.pretrained=null
        - receiver.gain_prior=site
        - train.parameters=[gain_prior]
        - train.users=${users}
        - train.ebn0_db=${ebn0_db}
        - train.steps=30
        - train.validate_every=30
        - train.validation_frames=8
        - train.max_seconds=200
    unless: [receiver.detector.components, receiver.detector.covariance]
  # Not power_split, which changes what is sent, nor η, whose best value depends on the load.
  parameters: [detector.*, decoder.*]
  users: [50, 100, 150]
  ebn0_db: [-7, 13]
  steps: 150
  frames: ${by_device:1,4}
  learning_rate: 0.05
  validate_every: 150
  validation_frames: 3

ablate:
  grid:
    damping: [0.8, 1.0]
    symbol_damping: [0.25, 0.4, 0.6, 0.8]
    symbol_weight: [0.85, 1.2]
    check_damping: [0.85]
    check_weight: [0.9, 1.15, 1.5]
    # These exist only with some receivers; experiment=cs_ldpc_ablation searches them too.
    onsager: null
    noise_scale: null
    prior_scale: null
    collision_threshold: null
    energy_floor: null
  groups: null
  tuning_frames: 30

analyses:
  collisions:
    _target_: diffura.schemes.cs_ldpc.analysis.collisions
    seed: ${seed}
  detector:
    _target_: diffura.schemes.cs_ldpc.analysis.detector_convergence
    ebn0_db: ${ebn0_db}
    frames: 4
    seed: ${seed}
