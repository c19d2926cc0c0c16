"""Blind levels of the sparse Tanner graph scheme."""

import math

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from diffura.schemes.blind.levels import Levels, codewords_worth
from diffura.schemes.tanner.link import TannerLink

#: A singular value counts as a user above this multiple of the largest that noise gives.
MARGIN = 1.1


def estimate_levels(link: TannerLink, y: Tensor, gain: complex | None = None) -> Levels:
    """Read the noise and the users from the ranks of the slots of y, [channel_uses, antennas].

    Symbols are real, so with I and Q side by side a slot of k users is a real matrix of rank k,
    plus noise.
    """
    graph = link.encoder.graph
    slots = torch.view_as_real(y).reshape(graph.slots, graph.symbols, -1)
    energies = torch.linalg.svdvals(slots.double()).square().cpu().numpy()
    short, long = sorted(slots.shape[1:])
    edge = (MARGIN * (math.sqrt(short) + math.sqrt(long))) ** 2
    variance = energies[:, -1].min() / (math.sqrt(long) - math.sqrt(short - 1)) ** 2
    for _ in range(8):  # grows from the emptiest slot
        is_noise = energies <= edge * variance
        ranks = short - is_noise.sum(1)
        variance = energies[is_noise].sum() / max(((short - ranks) * (long - ranks)).sum(), 1)
    noise = 2 * float(variance)
    worth = codewords_worth(link, y, noise)
    if gain is not None:
        return Levels(gain, noise, worth / abs(gain) ** 2)

    def excess_rank(load: float) -> float:
        """The mean of min(Poisson, full rank), less the mean that was seen."""
        return special.pdtrc(np.arange(short), load).sum() - min(ranks.mean(), short - 0.05)

    load = optimize.brentq(excess_rank, 0, 10 * short)
    mean_degree = link.message_bits / (graph.symbols * float(graph.amplitude) ** 2)
    users = max(load * graph.slots / mean_degree, 0.25)
    return Levels(math.sqrt(worth / users), noise, users)
