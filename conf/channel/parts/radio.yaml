# @package channel
carrier_offset: 0.0 # each user's is uniform within this many cycles a frame
impulse_probability: 0.0 # the share of channel uses that an impulse hits
impulse_db: 20.0 # how far it raises the noise; the mean stays n0
adc_bits: null # for each of I and Q
