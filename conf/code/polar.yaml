_target_: diffura.codes.SoftPolar
list_size: 16
crc_bits: 6
crc_polynomial: null # 5g, or such as 0x61 or [6, 5, 0]
design_snr_db: null # for the frozen inputs; by default 3 dB above where capacity equals the rate
