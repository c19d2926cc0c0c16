_target_: diffura.channels.AWGN
antennas: 1
