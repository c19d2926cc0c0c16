# @package _global_
# Figs. 6 and 7 with the algorithm as printed, which does not cap its list at the number of users.
defaults:
  - tanner_fig6
  - _self_

receiver:
  additions:
    cap_list: false
plot:
  title: "Tanner, Figs. 6 and 7 with no cap on the list, as printed"
  y: [pupe, false_per_user, nmse_db]
