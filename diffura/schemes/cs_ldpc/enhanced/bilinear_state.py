"""What the crowd decoder believes of a frame, and the channels that follow from it.

Evidence is held as a field f and a precision p, which stand for the likelihood
exp(2 Re hᴴf - p |h|²) of a channel h.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages


class Frame(NamedTuple):
    """What belongs to a frame as a whole."""

    y: Tensor
    floor: Tensor  #: [frames, 1, 1]: the least noise variance
    pace: Tensor  #: [frames, 1, 1]: a factor on the damping
    tried: Tensor  #: [frames, columns]: the log-odds with which each preamble last joined


class Candidates(NamedTuple):
    """The users that may have sent. Each field is [frames, candidates, ...]."""

    preambles: Tensor  #: int64
    valid: Tensor  #: bool
    log_odds: Tensor  #: of having sent; all else is given that it has
    preamble_field: Tensor  #: complex [..., antennas]: of the sum of the channels on its preamble
    data_field: Tensor  #: complex [..., antennas]
    data_precision: Tensor
    symbols: Tensor  #: [..., code length]: the damped LLRs of the matched filter
    pinned: Tensor  #: [..., code length]: the signs of a word that a search has found, or zeros
    past_symbols: Tensor  #: complex [..., symbols]: the damped means behind the residuals
    past_gains: Tensor  #: complex [..., antennas]: likewise


class Layout(NamedTuple):
    """What follows from the candidates' preambles."""

    pilots: Tensor  #: complex [frames, candidates, preamble_length]
    positions: Tensor  #: int64 [frames, candidates, symbols]
    leaders: Tensor  #: int64 [frames, candidates]: the first candidate with the same preamble

    def shared(self, values: Tensor) -> Tensor:
        """The sums of `values` [frames, candidates, n] over the candidates of one preamble."""
        places = self.leaders[..., None].expand(values.shape)
        return torch.zeros_like(values).scatter_add(1, places, values).gather(1, places)


class Residuals(NamedTuple):
    """What the candidates leave, with its Onsager term, over its variance, and damped."""

    head: Tensor  #: complex [frames, preamble_length, antennas]
    head_precision: Tensor  #: [frames, 1, 1]: of a preamble's field
    data: Tensor  #: complex [frames, data_length, antennas]
    weights: Tensor  #: [frames, data_length]: one over the variance


class Channels(NamedTuple):
    """Each candidate's posterior, and the part that it has from its preamble."""

    mean: Tensor  #: complex [frames, candidates, antennas]
    variance: Tensor  #: [frames, candidates, 1]
    field: Tensor  #: like `mean`
    precision: Tensor  #: like `variance`


class BilinearState(NamedTuple):
    """The state after a step."""

    frame: Frame
    candidates: Candidates
    layout: Layout
    residuals: Residuals
    channels: Channels
    checks: CheckMessages
    posterior: Tensor  #: [frames, candidates, code length]


def estimate(candidates: Candidates, layout: Layout, head_precision: Tensor) -> Channels:
    """Join a unit prior, the data, and what the other users of a preamble leave of it."""
    mean, variance = from_data(candidates)
    others, doubt = layout.shared(mean) - mean, (layout.shared(variance) - variance).clamp_min(0)
    share = 1 / (1 + head_precision * doubt)
    field = (candidates.preamble_field - head_precision * others) * share
    variance = 1 / (1 + candidates.data_precision + head_precision * share)
    mean = (candidates.data_field + field) * variance
    return Channels(mean, variance, field, head_precision * share)


def from_data(candidates: Candidates) -> tuple[Tensor, Tensor]:
    """The mean and variance of what each candidate adds to its preamble, going by its data."""
    active, variance = activity(candidates), 1 / (1 + candidates.data_precision)
    mean = candidates.data_field * variance
    return active * mean, active * (variance + (1 - active) * mean_power(mean))


def activity(candidates: Candidates) -> Tensor:
    """The probability that each has sent, [frames, candidates, 1]."""
    return (candidates.log_odds.sigmoid() * candidates.valid)[..., None]


def presence(field: Tensor, precision: Tensor) -> Tensor:
    """The log-likelihood ratio of a user against none. `precision` [..., 1] includes the prior."""
    return (inner(field, field) / precision - field.shape[-1] * precision.log())[..., 0]


def mean_power(x: Tensor) -> Tensor:
    """Over the antennas: complex [..., antennas] -> [..., 1]."""
    return inner(x, x) / x.shape[-1]


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re aᴴb over the antennas, [..., 1]."""
    a, b = (torch.view_as_real(each.resolve_conj()).flatten(-2) for each in (a, b))
    return (a * b).sum(-1, keepdim=True)
