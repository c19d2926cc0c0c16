"""Blind levels of unsourced constant-weight coding."""

import math

from torch import Tensor

from diffura.inference.activity.sparse_levels import sparse_levels
from diffura.schemes.blind.levels import Levels
from diffura.schemes.cw_gabor.link import ConstantWeightLink


def estimate_levels(link: ConstantWeightLink, y: Tensor, gain: complex | None = None) -> Levels:
    """Count the active columns of y, complex [channel_uses, antennas]: a user has one a section."""
    encoder = link.encoder
    unit, blocks = math.sqrt(encoder.column_energy), y.unflatten(0, (encoder.blocks, -1))
    found = sparse_levels(encoder.codebook, blocks, link.channel.fading, gain and gain * unit)
    users = found.active * encoder.blocks / encoder.code.length
    return Levels(found.amplitude / unit, found.noise, users, not link.channel.fading)
