# No-SIC: collision resolution, and one pass of the data decoder.
defaults: [no_joint, _self_]
schedule:
  cancellation: false
