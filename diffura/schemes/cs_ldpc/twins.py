"""A first guess of the two channels behind one preamble."""

import math

import torch
from torch import Tensor

from diffura.inference.denoisers import power
from diffura.inference.mimo import demodulate


def split_channel(samples: Tensor, total: Tensor, bits_per_symbol: int) -> Tensor:
    """Guess h1 and h2, complex [2, antennas], from `total` = h1 + h2 and their shared data.

    `samples` is complex [symbols, antennas], scaled to unit symbols. Where the two users send the
    same bit, a sample shows their sum. Where it does not show the sum, it shows ±(h1 - h2), so
    the difference is the strongest real direction of those samples.
    """
    along = samples @ total.conj() / power(total).sum().clamp_min(1e-30)
    differ = (1 - (bits_per_symbol * demodulate(along, bits_per_symbol)).square()).clamp_min(0)
    across = (samples - along[:, None] * total).mT
    vectors = demodulate(torch.cat([across, -1j * across]), bits_per_symbol)  # [2 antennas, bits]
    direction = torch.linalg.eigh((vectors * differ) @ vectors.mT).eigenvectors[:, -1]
    difference = torch.complex(*direction.chunk(2)) * math.sqrt(2 * len(total))
    return torch.stack([total + difference, total - difference]) / 2
