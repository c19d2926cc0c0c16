_target_: diffura.codes.SoftPolar
list_size: 16
crc_bits: 0
crc_polynomial: null # 5g, or such as 0x13 or [4, 1, 0]
design_snr_db: null # for the frozen inputs; by default 3 dB above where capacity equals the rate
