_target_: diffura.tasks.verify.verify
only: null # experiments; by default all that are stored
seconds: 600 # of CPU time for decoding, by the stored costs
