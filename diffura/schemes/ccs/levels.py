"""Blind levels of coded compressed sensing."""

import math

from torch import Tensor

from diffura.inference.activity.sparse_levels import sparse_levels
from diffura.schemes.blind.levels import Levels
from diffura.schemes.ccs.link import CCSLink

#: Every slot holds the same users with the same gains, so a few are enough.
SLOTS_USED = 3


def estimate_levels(link: CCSLink, y: Tensor, gain: complex | None = None) -> Levels:
    """Count the active columns of the first slots of y, complex [channel_uses, antennas]."""
    encoder = link.encoder
    unit, slots = math.sqrt(encoder.slot_energy), encoder.slots(y)[:SLOTS_USED]
    found = sparse_levels(encoder.codebook, slots, link.channel.fading, gain and gain * unit)
    return Levels(found.amplitude / unit, found.noise, found.active)
