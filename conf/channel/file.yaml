defaults:
  - parts/radio
  - _self_

_target_: diffura.channels.FileChannel
path: ??? # complex [realisations, antennas]
antennas: null # by default the file's; fewer takes its first columns
shuffle: true # false splits the rows in their order, as a measured route needs
