"""Blind levels of the CS-LDPC scheme."""

from torch import Tensor

from diffura.inference.activity.sparse_levels import sparse_levels
from diffura.schemes.blind.levels import Levels
from diffura.schemes.cs_ldpc.link import CsLdpcLink


def estimate_levels(link: CsLdpcLink, y: Tensor, gain: complex | None = None) -> Levels:
    """Count the active preambles of y, complex [channel_uses, antennas]."""
    encoder = link.encoder
    unit, head = encoder.preamble_amplitude.item(), y[None, : encoder.preamble_length]
    found = sparse_levels(encoder.codebook, head, link.channel.fading, gain and gain * unit)
    return Levels(found.amplitude / unit, found.noise, found.active)
