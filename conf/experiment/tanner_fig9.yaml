# @package _global_
# Fig. 9: channel NMSE against the SNR, from the runs of Fig. 8.
defaults:
  - tanner_fig8
  - _self_

plot:
  title: "Tanner, Fig. 9: channel estimates against the SNR, with the list capped"
  y: [nmse_db]
