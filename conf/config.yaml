# Later entries override earlier ones; the command line overrides them all.
defaults:
  - _self_
  - channel: awgn
  - codebook: null
  - code: null
  - task: evaluate
  - scheme: skp
  - optional receiver: paper
  - receiver/${scheme}/${receiver}@receiver
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

users: ??? # a number or a list; the scheme brings its paper's
ebn0_db: ??? # a number or a list
traffic: fixed # or poisson: users is then the mean, and all that the receiver is told
frames: 100 # frames a point
max_errors: null # stop a point at this many missed and false messages
max_seconds: null # stop a point after this long
batch_size: ${by_device:1,16} # frames decoded together: on a CPU, and on any other device
seed: 0
weights: null # a file from task=train
out: null # the output folder; by default a new one in outputs/
input: null # the file that task=transmit or task=decode reads
workers: null # processes that decode frames; by default one a core
shard: null # i/n runs the frames whose index is i modulo n
backend: tuned # tuned: fused CPU kernels; torch: the plain torch path
device: cpu
progress: true

# Parts of your own. Each is a dotted name such as mine.Net, or a mapping with _target_, its
# arguments, and perhaps weights: a safetensors file of its state_dict.
receiver:
  front_end: false # cleans the samples, before any receiver; true is a learnable curve
  denoiser: null # of AMP or BiG-AMP
  gain_prior: null # site is a mixture over powers and covariances, which task=train learns
  accept_test: null
  # Whether weights give way to the hand-set values outside the users and Eb/N0 where they are known
  # to help. With null, shipped weights do and a file of weights= does not.
  fall_back: null
loss: null # what task=train minimises; by default the scheme's

curves: {} # label -> overrides; each is one run of the task, and all go into one table and plot
analyses: {} # name -> function, for task=analyse
levels: null # the scheme's blind estimator of noise, gain and user count, for task=decode

plot:
  x: null # users or ebn0_db; by default the one that varies
  y: [pupe] # columns of results.csv, one panel each
  references: true # the bounds, and the published and stored curves, where they apply
  stored: null # experiments, or NAME:curve, to lay under the results; by default the same link's
  title: null

train:
  words: [] # applied for task=train and task=ablate only, such as a shorter unroll
  adapt_words: {} # receiver or default -> overrides on top, for a channel or load that no paper has
  site: # for a channel whose gains are none of the papers'
    words: {} # receiver -> overrides that learn a gain prior, in place of adapt_words
    unless: [] # keys of another prior: if you set one, adapt_words apply
  parameters: all # or a list of names; your own modules join a scheme's list
  tied: [] # names whose steps share one value, or all
  users: ${users} # a number or a list; each step takes one of them
  ebn0_db: ${ebn0_db} # a number or a list; each step draws between its ends
  steps: 200
  frames: ${by_device:4,16} # fresh frames a step, on each device
  learning_rate: 0.02 # of the constants
  network_learning_rate: null # of ordinary parameters: 0.005, or the learning_rate that you give
  optimizer: null # Adam; or a dotted name, or a mapping with _target_ and arguments
  scheduler: null # a cosine decay to a tenth; false for none; or a name or a mapping
  logger: null # TensorBoard, if it is installed; false for none; or one or more Lightning loggers
  callbacks: [] # Lightning callbacks
  clip: 1.0 # the largest gradient norm
  validate_every: 50
  validation_frames: 16
  keep: best # the step that weights.safetensors holds: the best validated one, or the last
  max_seconds: null
  save_seconds: 30 # last.ckpt is written this often, at each validation, and on a signal
  devices: 1 # more than one trains under DDP
  nodes: 1

ablate:
  grid: {} # name -> values that the search for the best constants tries
  groups: {} # label -> names that are learned alone; {} is each name alone, null is none
  tuning_frames: 50 # frames that each grid point is scored on
  depth_key: receiver.steps
  depths: [] # unroll depths at which the receivers are compared too

tune:
  space: {} # key or constant -> [low, high] or choices; {} is the depth and every constant
  trials: 60
  frames: ${frames} # that each trial is scored on, at each point
  metric: total_error # misses plus false alarms; or pupe
  seconds_a_frame: null # the limit of CPU time
  as_fast_as: null # or a receiver whose time is the limit, such as [receiver=learned]
  max_seconds: null # start no trial after this long

hydra:
  job:
    chdir: false
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}/sweep
