# @package _global_
# Figs. 8 and 9 with the algorithm as printed, which does not cap its list at the number of users.
defaults:
  - tanner_fig8
  - _self_

receiver:
  additions:
    cap_list: false
plot:
  title: "Tanner, Figs. 8 and 9 with no cap on the list, as printed"
  y: [pupe, false_per_user, nmse_db]
