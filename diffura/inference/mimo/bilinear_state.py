"""What bilinear AMP believes of a frame, and the channels that follow from it.

Evidence on a channel is held as a field and a precision, which `inference.mimo.gains` explains.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffura.codes.ldpc_decoder import CheckMessages
from diffura.inference.mimo.gains import GainEstimator, mean_power
from diffura.iteration.lists import first_equal, join_entries, packing, take_entries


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
    pinned: Tensor  #: [..., code length]: the signs of a codeword that a search found, or zeros
    past_symbols: Tensor  #: complex [..., symbols]: the damped means behind the residuals
    past_gains: Tensor  #: complex [..., antennas]: likewise
    codeword_odds: Tensor  #: the log-odds of its codeword after the last pass; 0 for a newcomer


class Layout(NamedTuple):
    """What follows from the candidates' preambles."""

    pilots: Tensor  #: complex [frames, candidates, preamble_length]
    positions: Tensor  #: int64 [frames, candidates, symbols]
    leaders: Tensor  #: int64 [frames, candidates]: the first candidate with the same preamble

    @classmethod
    def of(cls, preambles: Tensor, pilots: Tensor, positions: Tensor) -> "Layout":
        """With `leaders` worked out."""
        return cls(pilots, positions, first_equal(preambles.contiguous()))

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
    log_ratio: Tensor  #: [frames, candidates]: of a user against none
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

    def hearing(self, y: Tensor) -> "BilinearState":
        """With other samples."""
        return self._replace(frame=self.frame._replace(y=y))

    def only(self, kept: Tensor) -> "BilinearState":
        """With the valid candidates that are `kept`, bool [frames, candidates], and no others."""
        kept = kept & self.candidates.valid
        places, (candidates, *others) = packing(kept), self._lists()
        lists = take_entries((candidates._replace(valid=kept), *others), places)
        checks = (each.gather(-1, places.expand(*each.shape[:-1], -1)) for each in self.checks)
        return self._with(lists, CheckMessages(*checks))

    def joined(self, other: "BilinearState") -> "BilinearState":
        """With the candidates of another state of the same frames after its own."""
        checks = (torch.cat(pair, -1) for pair in zip(self.checks, other.checks, strict=True))
        return self._with(join_entries(self._lists(), other._lists()), CheckMessages(*checks))

    def _lists(self) -> tuple[Any, ...]:
        return self.candidates, self.layout[:2], self.channels, self.posterior

    def _with(self, lists: tuple[Any, ...], checks: CheckMessages) -> "BilinearState":
        candidates, sent, channels, posterior = lists
        layout = Layout.of(candidates.preambles, *sent)
        return BilinearState(
            self.frame, candidates, layout, self.residuals, channels, checks, posterior
        )


def estimate(
    gains: GainEstimator, candidates: Candidates, layout: Layout, head_precision: Tensor
) -> Channels:
    """Join the prior, the data, and what the other users of a preamble leave of it."""
    mean, variance = from_data(gains, candidates)
    others, doubt = layout.shared(mean) - mean, (layout.shared(variance) - variance).clamp_min(0)
    share = 1 / (1 + head_precision * doubt)
    field = (candidates.preamble_field - head_precision * others) * share
    total = 1 + candidates.data_precision + head_precision * share
    posterior = gains.denoised(candidates.data_field + field, total)
    return Channels(*posterior, field, head_precision * share)


def from_data(gains: GainEstimator, candidates: Candidates) -> tuple[Tensor, Tensor]:
    """The mean and variance of what each candidate adds to its preamble, going by its data."""
    mean, variance = gains.moments(candidates.data_field, 1 + candidates.data_precision)
    active = activity(candidates)
    return active * mean, active * (variance + (1 - active) * mean_power(mean))


def activity(candidates: Candidates) -> Tensor:
    """The probability that each has sent, [frames, candidates, 1]."""
    return (candidates.log_odds.sigmoid() * candidates.valid)[..., None]


def own_samples(state: BilinearState, frame: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
    """These candidates' samples once all others are cancelled, times their weights; and those.

    For indices [...], they are complex [..., symbols, antennas] and [..., symbols].
    """
    old, uses = state.candidates, (frame[..., None], state.layout.positions[frame, entry])
    weights, gains = state.residuals.weights[uses], (activity(old) * old.past_gains)[frame, entry]
    own = (weights * old.past_symbols[frame, entry])[..., None] * gains[..., None, :]
    return state.residuals.data[uses] + own, weights
