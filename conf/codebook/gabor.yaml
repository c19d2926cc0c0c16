_target_: diffura.codebooks.GaborCodebook
spacing: ${oc.select:channel.taps,1} # the distance between the frequencies in use
