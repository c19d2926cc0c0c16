# No-Joint: collision resolution and cancellation, but the channels are estimated once.
defaults: [paper, _self_]
schedule:
  joint_updates: 0
