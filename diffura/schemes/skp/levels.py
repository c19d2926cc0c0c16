"""Blind levels of sparse Kronecker-product coding."""

import math

import torch
from torch import Tensor

from diffura.inference.power import power
from diffura.schemes.blind.levels import Levels
from diffura.schemes.skp.link import SKPLink

#: The most users that are looked for, as a mean for each row.
MAX_LOAD = 6


def estimate_levels(link: SKPLink, y: Tensor, gain: complex | None = None) -> Levels:
    """Fit the energies of the rows of Y, from y, complex [channel_uses, antennas].

    A row holds a Poisson number of users, each of whom adds the same energy to the noise. The
    search runs over the signal's share of the power and, if the gain is not known, over the load.
    Rows say nothing of the phase.
    """
    encoder, positions = link.encoder, link.encoder.index.segment_length
    energies = power(encoder.to_matrix(y, 1.0)[0]).mean(1)
    total = max(float(energies.mean()), 1e-30)
    shares = torch.sigmoid(torch.linspace(-6, 7, 105, device=y.device))
    if gain is None:
        steps = int(math.log(2 * MAX_LOAD * positions, 1.08))
        loads = [torch.full_like(shares, 1.08**step / 2 / positions) for step in range(steps)]
    else:
        loads = [(shares * total / abs(gain) ** 2).clamp_min(1e-20)]
    scores = [_log_likelihood(energies / total, shares, load, encoder.length) for load in loads]
    row, column = divmod(int(torch.stack(scores).argmax()), len(shares))
    load, share = float(loads[row][column]), float(shares[column])
    noise = (1 - share) * total * encoder.amplitude**2 * link.antennas
    gain = gain or math.sqrt(share * total / load)
    return Levels(gain, noise, load * positions, phase_is_guess=True)


def _log_likelihood(energies: Tensor, shares: Tensor, loads: Tensor, length: int) -> Tensor:
    """Of row energies [rows] with mean 1, for each pair of a share and a load [hypotheses]."""
    counts = torch.arange(3 * MAX_LOAD, device=energies.device).to(energies)[:, None]
    load, share = loads[:, None, None], shares[:, None, None]
    noise, each = 1 - share, (share / load).clamp_max(1e6)
    signal = counts * each
    variance = (noise.square() + 2 * signal * noise + signal * (signal - each)) / length
    variance = variance + (0.05 * signal).square()  # the grid comes only so close
    prior = counts * load.log() - load - torch.lgamma(counts + 1)
    density = prior - ((energies - noise - signal).square() / variance + variance.log()) / 2
    return density.logsumexp(1).sum(1)
