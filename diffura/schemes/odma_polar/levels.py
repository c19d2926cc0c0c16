"""Blind levels of ODMA with polar codes, from the energy on each pattern."""

from torch import Tensor

from diffura.codes.on_off import to_real
from diffura.codes.polar_decoder import PolarDecoder
from diffura.inference.activity.on_off_levels import pattern_levels
from diffura.schemes.blind.levels import Levels
from diffura.schemes.odma_polar.link import ODMAPolarLink

SIGN_LIST = 64


def estimate_levels(link: ODMAPolarLink, y: Tensor, gain: complex | None = None) -> Levels:
    """The levels of y, complex [channel_uses, antennas].

    Energies do not show the gain's sign. It is the one with which more of the strongest patterns
    pass the CRC.
    """
    encoder, mean = link.encoder, y.mean(1)
    found = pattern_levels(encoder.patterns, mean, encoder.amplitudes.square(), gain)
    noise = found.noise * link.antennas
    if gain:
        return Levels(gain, noise, found.users)
    samples = to_real(mean / found.gain)
    seen = samples[encoder.patterns.positions(found.strongest)]
    llr = 2 * encoder.amplitudes[found.strongest, None] * seen / samples.var().clamp_min(1e-12)
    decoder = PolarDecoder(encoder.code, SIGN_LIST)
    votes = int(decoder.decide(llr).passed.sum() - decoder.decide(-llr).passed.sum())
    return Levels(-found.gain if votes < 0 else found.gain, noise, found.users, abs(votes) < 2)
