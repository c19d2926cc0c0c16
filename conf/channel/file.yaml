defaults:
  - parts/radio
  - _self_

_target_: diffura.channels.FileChannel
path: ??? # complex [realisations, antennas]
antennas: null # by default the file's; fewer takes its first columns
shuffle: true # false splits the rows in their order, as a measured route needs
normalise: false # true gives each row unit power, as perfect power control does
axes: null # such as [antennas,realisations], where the lengths leave a doubt
