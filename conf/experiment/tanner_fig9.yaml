# @package _global_
# Fig. 9: channel NMSE against the SNR, from the runs of Fig. 8.
defaults:
  - tanner_fig8
  - _self_

plot:
  y: [nmse_db]
