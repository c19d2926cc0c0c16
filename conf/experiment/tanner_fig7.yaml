# @package _global_
# Fig. 7: channel NMSE against the load, from the runs of Fig. 6. The paper's text averages it over
# the list (nmse_db), but its order of the decoders is that of the mean over the sent users.
defaults:
  - tanner_fig6
  - _self_

plot:
  title: "Tanner, Fig. 7: channel estimates against the load, with the list capped"
  y: [nmse_sent_db, nmse_db]
