defaults:
  - parts/radio
  - _self_

_target_: diffura.channels.Cell
antennas: 4
shadowing_db: 6.0 # the deviation of a user's log-normal power, whose mean is 1
rician_k: 0.0 # the line of sight's power over that of the rest
angular_spread_deg: null # around each user, at a linear array; null is independent fading
sector_deg: 120.0 # where the users are
