# AWGN on which one use in a hundred has noise 20 dB stronger: half of the noise power.
defaults:
  - awgn
  - _self_

impulse_probability: 0.01
