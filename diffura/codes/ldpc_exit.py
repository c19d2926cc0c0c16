"""EXIT analysis of the codes that `ldpc_degrees` grows, differentiable in their degrees.

Every message is taken to be a Gaussian LLR of mean 2s and variance 4s, and s is called its SNR.
SNRs add at a bit, and their duals add at a check. Three kinds of edge are kept apart: those of the
chains, the other ones in the core, and the outer ones.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from diffura.codes.ldpc_degrees import CORE_EDGES

#: Of the approximation to J by Brännström, Rasmussen and Grant (2005).
_H1, _H2, _H3 = 0.3073, 0.8935, 1.1064
_TINY = 1e-12
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


def information(snr: Tensor) -> Tensor:
    """J: what a message of this SNR tells of its bit."""
    return (1 - torch.exp2(-_H1 * (4 * snr.clamp_min(_TINY)) ** _H2)) ** _H3


def snr_of(information: Tensor) -> Tensor:
    """The inverse of J."""
    return (-(1 - information.clamp(_TINY, 1 - _TINY) ** (1 / _H3)).log2() / _H1) ** (1 / _H2) / 4


def normal_nodes(like: Tensor) -> tuple[Tensor, Tensor]:
    """Points and weights for a mean over the standard normal distribution."""
    return like.new_tensor(_NODES), like.new_tensor(_WEIGHTS / _WEIGHTS.sum())


def doubt(snr: Tensor) -> Tensor:
    """The mean square error of a sign, given a message of this SNR."""
    nodes, weights = normal_nodes(snr)
    return (1 - torch.tanh(snr[..., None] + snr.sqrt()[..., None] * nodes)) @ weights


class Ensemble(NamedTuple):
    """The mean graph of a degree distribution. Leading axes run over several codes."""

    fractions: Tensor  #: [..., degrees]: of the bits with degree 1, 2, ...
    edges: Tensor  #: [..., 3, degrees]: of each kind at a bit; none at degree 1
    sockets: Tensor  #: [..., 3]: of each kind at a check that has that kind
    core: Tensor  #: [...]: the checks in the core, for each bit of the code

    @classmethod
    def of(cls, fractions: Tensor, rate: Tensor) -> Self:
        """`fractions` is float64 [..., degrees], and `rate` [...]."""
        degree = torch.arange(1, fractions.shape[-1] + 1, device=fractions.device).to(fractions)
        checks, singles = 1 - rate, fractions[..., 0]
        core, spare = (checks - singles).maximum(checks / 20), (degree - CORE_EDGES).clamp_min(0)
        wanted = fractions @ degree / checks - 1  # by an outer check, beside its own bit
        at_outer = wanted.minimum((fractions @ spare + _TINY) / (singles + _TINY))
        outer = (at_outer * singles / (fractions @ spare + _TINY))[..., None] * spare
        chain, inner = 2 * (degree == 2) + 0 * outer, (degree > 2) * (degree - outer)
        in_core = [(fractions * each).sum(-1) / core for each in (chain, inner)]
        sockets = torch.stack([*in_core, at_outer], -1)
        return cls(fractions, torch.stack([chain, inner, outer], -2), sockets, core)

    @property
    def onward_links(self) -> Tensor:
        """The further chain edges at the check that a chain edge leads to, [...]."""
        links = self.sockets[..., 0].clamp_min(1)
        whole = links.detach().floor()
        return whole * (2 * links - whole - 1) / links

    def extrinsic(self, snr: Tensor, steps: int, efficiency: Tensor | float = 1.0) -> Tensor:
        """What the checks tell a bit after `steps` of flooding: [..., points, degrees].

        `snr` is the channel's, [..., points]. `efficiency` scales the SNR of the checks' messages.
        """
        edges, (links, inner, outer) = self.edges[..., None, :, :], self.sockets.unbind(-1)
        weights = (self.fractions[..., None, None, :] + _TINY) * (edges + _TINY)
        weights = weights / weights.sum(-1, keepdim=True)
        beside, zero = (links + inner - 1).clamp_min(0), 0 * links
        onward, across = self.onward_links.minimum(beside), links.minimum(beside)
        rows = (onward, beside - onward, zero, across, beside - across, zero, zero, zero, outer - 1)
        others = torch.stack(rows, -1).clamp_min(0).unflatten(-1, (3, 3))
        own = snr_of(1 - information(snr))[..., None] * snr.new_tensor([0, 0, 1])
        heard = to_checks = torch.zeros_like(own)
        for _ in range(steps):
            total = snr[..., None] + heard @ self.edges
            sent = (total[..., None, :] - heard[..., None]).maximum(snr[..., None, None])
            to_checks = snr_of(1 - (weights * information(sent)).sum(-1))
            heard = efficiency * snr_of(1 - information(to_checks @ others.mT + own))
        single = snr_of(1 - information(to_checks[..., 2] * outer.clamp_min(1)[..., None]))
        return torch.cat([single[..., None], (heard @ self.edges)[..., 1:]], -1)
