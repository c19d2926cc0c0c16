_target_: diffura.channels.Multipath
antennas: 4
taps: 3 # of equal mean power
