_target_: diffura.channels.Rayleigh
antennas: 4
