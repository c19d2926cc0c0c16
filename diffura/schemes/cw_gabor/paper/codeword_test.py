"""A learned test that ranks and accepts the list decoder's codewords, on several statistics."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.inference.amp.denoisers import Denoiser, by_row
from diffura.inference.power import power
from diffura.parameters import Response

#: Untrained, a codeword's log-odds are this less the logarithm of its cost. They stay positive at
#: the least threshold and the longest code.
START = 10.0
REACH = 4.0  #: log-odds for each unit of the response's shift
_NATS = 4.0  # beyond so many, a statistic grows as a logarithm


class Codewords(NamedTuple):
    """The list decoder's codewords of each block, best first, and what AMP saw at their symbols."""

    words: Tensor  #: int64 [blocks, candidates, sections]
    totals: Tensor  #: the sums of their symbols' log-probabilities, or -inf: [blocks, candidates]
    log_odds: Tensor  #: of each symbol, [blocks, candidates, sections]
    observation: Tensor  #: complex [blocks, candidates, sections, gains]
    noise: Tensor  #: its variance, [blocks, candidates, gains]

    @classmethod
    def at(
        cls,
        words: Tensor,
        totals: Tensor,
        columns: Tensor,
        llrs: Tensor,
        seen: tuple[Tensor, Tensor],
    ) -> "Codewords":
        """Look up the codewords' `columns` in AMP's LLRs and in `MMVAMP.seen`."""
        places = (torch.arange(len(words), device=words.device)[:, None, None], columns)
        observation, noise = seen
        noise = by_row(noise).expand(observation.shape)[places].mean(2)
        return cls(words, totals, -llrs[places], observation[places], noise)


class CodewordTest(nn.Module):
    """The log-odds that each candidate was sent. Untrained, all pass, in the decoder's order.

    Under unequal powers, false codewords that borrow strong users' symbols outrank weak users' own.
    So the test sees the evidence for one gain in all sections, and the scatter around that gain:
    on all symbols, and on those that none of the `load` best codewords before it holds.
    """

    def __init__(self, load: float, message_bits: int) -> None:
        super().__init__()
        self.log_odds = Response(inputs=8)  #: its shift of them
        self.leaders = math.ceil(load)
        self.price = message_bits * math.log(2) - math.log(load)

    def forward(self, found: Codewords, denoiser: Denoiser) -> Tensor:
        """[blocks, candidates], with -inf at an empty place."""
        empty = found.totals == -math.inf
        cost = torch.log1p(-found.totals.masked_fill(empty, 0))
        with torch.no_grad():
            statistics = self.statistics(found, cost, denoiser)
        shift = REACH * self.log_odds.shift(statistics)[..., 0]
        return (START - cost + shift).masked_fill(empty, -math.inf)

    def statistics(self, found: Codewords, cost: Tensor, denoiser: Denoiser) -> Tensor:
        """[blocks, candidates, 8], each of about unit size."""
        words, count = found.words, found.words.shape[1]
        ranks = torch.arange(count, device=words.device)
        ahead = (ranks[:, None] > ranks[: self.leaders])[..., None]
        shared = ((words[:, :, None] == words[:, None, : self.leaders]) & ahead).any(2)
        used = torch.stack([torch.ones_like(shared), ~shared], 2)[..., None].to(cost.dtype)
        seen, noise = found.observation[:, :, None], found.noise[:, :, None]
        sections = used.sum(3).clamp_min(1)
        gain = (used * seen).sum(3) / sections
        llrs = denoiser.evidence(gain.flatten(1, 2), (noise / sections).flatten(1, 2))
        scatter = ((used * power(seen - gain[:, :, :, None])).sum(3) / noise).sum(-1)
        freedom = (sections[..., 0] - 1) * seen.shape[-1]
        nats = [-llrs.unflatten(1, (count, 2)) - self.price, scatter - freedom]
        nats += [extreme[..., None] for extreme in found.log_odds.aminmax(dim=-1)]
        others = torch.stack([cost - 2, shared.to(cost.dtype).sum(-1) / 2], -1)
        return torch.cat([(torch.cat(nats, -1) / _NATS).asinh(), others], -1)
