"""What a short LDPC code loses under belief propagation and an ordered-statistics search.

The EXIT curves are those of a mean word, and `Curves.luck` is the spread of the words around it.
The constants were fitted to simulations of codes of 130 to 500 bits that carry 86.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import gammainc, ndtr

from diffura.codes.ldpc_degrees import CORE_EDGES
from diffura.codes.ldpc_exit import Ensemble, doubt, snr_of

#: The iterations that help a word of 86 message bits. They grow with the root of that number.
STEPS = 8
#: The variance of the log of a word's own SNR, times its message bits.
LUCK = 2.2
#: How short cycles weaken the checks' messages.
CYCLES = 1.8
#: The share of the wrong bits in its basis that the search must flip; it flips two.
FLIPS = 0.41
#: The entropy, in nats, over which a word turns from certain to ambiguous.
WIDTH = 1.8
#: Of the light codewords: a factor on each bit, and one on the exponent of their weight.
LIGHT, TILT = 0.13, 2.4
_DIMENSION, _MOST_STEPS, _POINTS, _HALVINGS = 86, 40, 40, 12


class Curves(NamedTuple):
    """A code against the SNR of its bits. The tensors are [..., points]."""

    snr: Tensor
    doubt: Tensor  #: the mean square error of the soft bits
    errors: Tensor  #: misses plus false alarms
    luck: float  #: the variance of the log of the SNR that a word's own noise amounts to


def curves_of(fractions: Tensor, length: Tensor, dimension: int) -> Curves:
    """Differentiable in the degrees' `fractions` [..., degrees] and `length` [...], of float64."""
    rate = dimension / length
    ensemble = Ensemble.of(fractions, rate)
    above_capacity_db = 1 + torch.linspace(-2.9, 2.9, _POINTS, device=rate.device).to(rate).sinh()
    snr = snr_of(rate)[..., None] * 10 ** (above_capacity_db / 10)
    degree = ensemble.edges.sum(-2)
    crowding = (fractions * degree * (degree - 1)).sum(-1) * length / (length - dimension) ** 2
    steps = min(math.ceil(STEPS * math.sqrt(dimension / _DIMENSION)), _MOST_STEPS)
    efficiency = 1 / (1 + CYCLES * crowding[..., None, None])
    posterior = snr[..., None] + ensemble.extrinsic(snr, steps, efficiency)
    shares, length = fractions[..., None, :], length[..., None]
    unsure = (shares * doubt(posterior)).sum(-1)

    # By the area theorem, the integral of the doubt is what the channel has told of the word.
    told = torch.cumulative_trapezoid(pad(unsure, (1, 0), value=1.0), pad(snr, (1, 0))) / 2
    certain = torch.sigmoid((length * told - dimension * math.log(2)) / WIDTH)
    found = certain / certain[..., -1:] * _search_succeeds(posterior, shares, length, dimension)
    wrong = 1 - torch.exp(-_light_words(ensemble, snr, length))
    return Curves(snr, unsure, 1 - found + 2 * found * wrong, LUCK / dimension)


def _search_succeeds(snr: Tensor, shares: Tensor, length: Tensor, dimension: int) -> Tensor:
    """Whether few of the `dimension` surest bits are wrong, by the `snr` of each degree."""
    snr = snr.clamp_max(60)
    root, kept = snr.sqrt(), dimension / length

    def beyond(cut: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of all bits, and of the wrong ones, whose half LLR is larger than this."""
        right, wrong = ((shares * ndtr((s - cut[..., None]) / root)).sum(-1) for s in (snr, -snr))
        return right + wrong, wrong

    with torch.no_grad():
        cut, step = torch.zeros_like(snr[..., 0]), snr.amax(-1) + 4 * root.amax(-1)
        for _ in range(_HALVINGS):
            step = step / 2
            cut = cut + step * (beyond(cut + step)[0] > kept)
    share, wrong = beyond(cut)
    wrong = wrong - (share - kept) * torch.sigmoid(-2 * cut)  # the gradient through the cut
    return 1 - gammainc(snr.new_tensor(3.0), (FLIPS * length * wrong).clamp_min(1e-12))


def _light_words(ensemble: Ensemble, snr: Tensor, length: Tensor) -> Tensor:
    """About how many light codewords beat the sent one.

    They are three bits whose edges are joined by stretches of chain, each bit counting z; and the
    cycles that bits of degree 2 close once they outnumber the core's checks, as if of weight 2.
    """
    z, core = torch.exp(-TILT * snr / 2), ensemble.core[..., None] * length
    links, onward = ensemble.sockets[..., :1], ensemble.onward_links[..., None]
    stretches = 0.5 + links * z / (1 - onward * z).clamp_min(0.05)
    reach = 4 * (stretches / core).sqrt()[..., None]
    _, inner, outer = ensemble.edges[..., None, :, :].unbind(-2)
    each = z[..., None] ** (1 + outer) * reach**CORE_EDGES
    each = (inner > 0) * each * reach.clamp_max(1) ** (inner - CORE_EDGES).clamp_min(0)
    triples = (LIGHT * length * (ensemble.fractions[..., None, :] * each).sum(-1)) ** 3
    return triples + (core * (links / 2 - 1)).clamp_min(0) * torch.exp(-snr) / 4
