"""A first guess of the two channels behind one preamble."""

import math

import torch
from torch import Tensor

from diffura.inference.mimo.detection import demodulate
from diffura.inference.power import power


def split_channel(
    samples: Tensor, total: Tensor, bits_per_symbol: int, powers: Tensor | None = None
) -> Tensor:
    """Guess h1 and h2, complex [..., 2, antennas], from `total` = h1 + h2 and their shared data.

    `samples` is complex [..., symbols, antennas], scaled to unit symbols. Where the two users send
    the same bit, a sample shows their sum. Where it does not show the sum, it shows ±(h1 - h2), so
    the difference is the strongest real direction of those samples. `powers` [...] is that of each
    user, by default 1.
    """
    total = total[..., None]
    along = samples @ total.conj() / power(total).sum(-2, keepdim=True).clamp_min(1e-30)
    differ = 1 - (bits_per_symbol * demodulate(along.mT, bits_per_symbol)).square()
    across = samples.mT - total * along.mT
    vectors = demodulate(torch.cat([across, -1j * across], -2), bits_per_symbol)
    scatter = (vectors * differ.clamp_min(0)) @ vectors.mT  # [..., 2 antennas, 2 antennas]
    direction = torch.linalg.eigh(scatter).eigenvectors[..., -1:]
    difference = torch.complex(*direction.chunk(2, -2)) * math.sqrt(direction.shape[-2])
    difference = difference if powers is None else difference * powers.sqrt()[..., None, None]
    return torch.cat([total + difference, total - difference], -1).mT / 2
