# @package _global_
# Fig. 7: channel NMSE against the load, from the runs of Fig. 6.
defaults:
  - tanner_fig6
  - _self_

plot:
  title: "Tanner, Fig. 7: channel estimates against the load, with the list capped"
  y: [nmse_db]
