defaults:
  - parts/radio
  - _self_

_target_: diffura.channels.AWGN
antennas: 1
