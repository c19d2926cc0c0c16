defaults:
  - parts/radio
  - _self_

_target_: diffura.channels.Rayleigh
antennas: 4
