# No-colli-avoid: no retransmissions and no joint update.
defaults: [no_joint, _self_]
protocol:
  rounds: 0
