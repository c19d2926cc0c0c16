# @package _global_
# Liu and Wang, "Unsourced multiple access based on sparse Tanner graph", IEEE JSAC 2022.
defaults:
  - override /channel: rayleigh

scheme:
  _target_: diffura.schemes.tanner.assemble
  message_bits: 70
  slots: 40
  degrees: 3 # one degree, or node fractions such as {2: 0.8244, 5: 0.1756}
  degree_loss: simulation # what trains the degrees: simulation or density_evolution

channel:
  antennas: 4

users: 56
ebn0_db: 16.08 # the paper's SNR of 0 dB
frames: 300
batch_size: ${by_device:10,256}

levels:
  _target_: diffura.schemes.tanner.levels.estimate_levels

train: # one τ_E; experiment=tanner_learned trains one for each test and step
  parameters: [threshold] # or [degrees]
  steps: 120
  frames: ${by_device:3,32}
  learning_rate: 0.06
  validate_every: 60
  validation_frames: 60
  adapt_words: # on other channels than the paper's, the tests of each word on several statistics
    default:
      - receiver.statistics=true
      - receiver.per_test=true
      - receiver.steps=2
      - train.parameters=['tests.*']
      - train.tied=[threshold]
      - train.steps=400
      - train.frames=4
      - train.learning_rate=0.05
      - train.validate_every=100
    enhanced:
      - train.parameters=[threshold,sharpness,correction]
      - train.steps=60
      - train.frames=1
      - train.validation_frames=40
      - train.learning_rate=0.03
    ideal: []

ablate:
  grid:
    threshold: [1.3, 1.6, 2, 2.5, 3, 4, 5]
  tuning_frames: 100

analyses:
  thresholds:
    _target_: diffura.schemes.tanner.design.analyses.thresholds
  best_degrees:
    _target_: diffura.schemes.tanner.design.analyses.best_degrees
    max_degree: 5
    generations: 70
    seed: ${seed}
  evolution:
    _target_: diffura.schemes.tanner.design.analyses.evolution
  singletons:
    _target_: diffura.schemes.tanner.design.analyses.singletons
    degrees: [2, 3]
    users: [32, 80]
  detector:
    _target_: diffura.schemes.tanner.design.analyses.detector
    snr_db: [-5, 0]
