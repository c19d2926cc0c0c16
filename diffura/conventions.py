"""The energy convention, and each paper's own axis as a conversion from it.

A codeword's mean energy is its number of message bits and fading has unit power per antenna,
so Eb = 1 in every scheme.
"""

import math


def noise_variance(ebn0_db: float) -> float:
    """n0, the variance of one complex noise sample, at this Eb/N0."""
    return 10 ** (-ebn0_db / 10)


def ebn0_db_from_noise(n0: float) -> float:
    """The inverse of `noise_variance`."""
    return -10 * math.log10(n0)


def snr_db(ebn0_db: float, message_bits: int, channel_uses: int) -> float:
    """One user's mean power over the frame, relative to n0: the SNR of the Tanner paper."""
    return ebn0_db + 10 * math.log10(message_bits / channel_uses)


def cs_ldpc_paper_ebn0_db(ebn0_db: float) -> float:
    """The axis of the CS-LDPC paper, whose equation (5) divides by 2B where we divide by B."""
    return ebn0_db - 10 * math.log10(2)
