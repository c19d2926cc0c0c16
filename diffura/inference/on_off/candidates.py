"""The patterns that the receiver follows, and what they leave of the frame."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.codes.on_off import OnOffPatterns

#: The shifts of all log-odds that are tried. The upper end is low, so that a receiver that is told
#: of too many users does not make them up.
LEAST_SHIFT, MOST_SHIFT, SHIFTS = -12.0, 3.0, 31
_GROUP = 32


class CandidateSet(NamedTuple):
    """Each frame's members, by rising pattern."""

    pattern: Tensor  #: int64 [frames, members]
    odds: Tensor  #: [frames, members]: the log-odds of having been sent, before the common shift
    alive: Tensor  #: bool [frames, members]: the others were not worth decoding, and send zeros
    mean: Tensor  #: [frames, members, length]: of the symbol, without its own sample
    second: Tensor  #: [frames, members, length]: its second moment

    def regrouped(self, index: Tensor, odds: Tensor, alive: Tensor) -> Self:
        """The pool of these members. Those that were in it and are alive keep their moments."""
        place = torch.searchsorted(self.pattern, index).clamp_max(index.shape[1] - 1)
        kept = (alive & (self.pattern.gather(1, place) == index))[..., None].to(self.mean)
        place = place + index.shape[1] * torch.arange(len(index), device=index.device)[:, None]
        mean, second = (
            each.flatten(0, 1).index_select(0, place.flatten()).view_as(each) * kept
            for each in (self.mean, self.second)
        )
        return type(self)(index, odds, alive, mean, second)


class Residual(NamedTuple):
    """A frame less the members' means. Both are [frames, uses]."""

    samples: Tensor
    variance: Tensor

    @classmethod
    def of(cls, y: Tensor, noise: float, pool: CandidateSet, patterns: OnOffPatterns) -> Self:
        """The variance is the members' own, plus one level for the noise and all other users.

        That level is fitted to the samples. A pattern's score adds hundreds of them, so an error
        of 1% in a level that came from the user count would move every score by half a nat.
        """
        spread = torch.addcmul(pool.second, pool.mean, pool.mean, value=-1)
        signal, own = patterns.moments(pool.pattern, pool.mean, spread)
        samples, own = y - signal, own.clamp_min(0)
        excess = (samples.square() - own)[:, : patterns.length * patterns.width]
        level = excess.mean(1, keepdim=True).clamp_min(noise)
        weight = (level / (level + own[:, : excess.shape[1]])).square()  # towards the likeliest
        level = (weight * excess).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        return cls(samples, own + level.clamp_min(noise))

    def seen_by(
        self, positions: Tensor, mean: Tensor, second: Tensor, amplitude: Tensor, noise: float
    ) -> tuple[Tensor, Tensor]:
        """The `field` and `snr` of members with these moments, which are taken back out."""
        samples, variance = (
            each.gather(1, positions.flatten(1)).view_as(mean)
            for each in (self.samples, self.variance)
        )
        gain = amplitude / torch.addcmul(variance - second, mean, mean).clamp_min(noise)
        return gain * (samples + mean), gain * amplitude


def best(scores: Tensor, count: int) -> Tensor:
    """The places of the `count` largest of scores [frames, 2^n], rising."""
    groups = scores.shape[1] // _GROUP
    if groups < 2 * count:
        return scores.topk(count, sorted=False).indices.sort().values
    # They lie in the groups with the largest maxima, which is far less to sort.
    chosen = scores.unflatten(1, (_GROUP, groups)).amax(1).topk(count, sorted=False).indices
    places = (chosen[..., None] + groups * torch.arange(_GROUP, device=scores.device)).flatten(1)
    return (
        places.gather(1, scores.gather(1, places).topk(count, sorted=False).indices).sort().values
    )


def common_shift(odds: Tensor, others: Tensor, users: int) -> Tensor:
    """What to add to all log-odds for the probabilities to sum to `users`, [frames, 1].

    `odds` [frames, members] are the pool's, and `others` [frames] is the sum of the other odds.
    """
    shifts = torch.linspace(LEAST_SHIFT, MOST_SHIFT, SHIFTS, device=odds.device).to(odds)
    counts = (odds[:, None] + shifts[:, None]).sigmoid().sum(-1) + others[:, None] * shifts.exp()
    passed = ((users - counts[:, :-1]) / counts.diff().clamp_min(1e-2)).clamp(0, 1)
    return LEAST_SHIFT + (MOST_SHIFT - LEAST_SHIFT) * passed.mean(1, keepdim=True)
