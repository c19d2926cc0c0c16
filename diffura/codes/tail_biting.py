"""A rate-1/2 tail-biting convolutional code and its BCJR decoder."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.bits import int_to_bits
from diffura.errors import require, require_int, require_memory
from diffura.kernels import use_kernels

MAX_MEMORY = 14
#: Added to every state's probability at each step. No path ever dies, so no metric is -inf and
#: no gradient NaN, whatever the input; LLRs saturate near 40.
LEAK = 1e-18


class SoftOutput(NamedTuple):
    """What BCJR returns. LLR = log p(0)/p(1)."""

    extrinsic: Tensor  #: [..., length, 2]: the coded bits' LLRs, without their own input
    information: Tensor  #: [..., length]: the information bits' posterior LLRs
    log_evidence: Tensor  #: [...]: log P(independent bits with the input LLRs form a codeword)


def _parse_generators(generators: Sequence[int | str]) -> list[int]:
    pair = isinstance(generators, list | tuple) and len(generators) == 2
    require(
        pair and all(str(g) and set(str(g)) <= set("01234567") for g in generators),
        f"generators must be two octal numbers such as [561, 753], not {generators!r}",
    )
    taps = [int(str(g), 8) for g in generators]
    lengths = {tap.bit_length() for tap in taps}
    require(
        len(lengths) == 1 and 2 <= min(lengths) <= MAX_MEMORY + 1 and taps[0] & taps[1] & 1,
        f"generators must both be odd and of one length, 2 to {MAX_MEMORY + 1} bits, "
        f"not {generators!r}",
    )
    return taps


class TailBitingCode(nn.Module):
    """`length` bits -> `length` pairs of bits. `generators` are in octal, as [561, 753].

    A state holds the last inputs, the newest highest. Butterfly b joins the states 2b and 2b + 1
    to b and b + states/2. Its straight branches carry the bit pair `labels[b]`, and its crossed
    branches the complement.
    """

    taps: Tensor
    labels: Tensor

    def __init__(self, generators: Sequence[int | str], length: int) -> None:
        super().__init__()
        first, second = _parse_generators(generators)
        self.memory = first.bit_length() - 1
        self.states = 1 << self.memory
        self.length = require_int("the code's length", length, self.memory + 1)
        taps = int_to_bits(torch.tensor([first, second], device="cpu"), self.memory + 1)
        labels = [
            2 * ((state & first).bit_count() % 2) + (state & second).bit_count() % 2
            for state in range(0, self.states, 2)
        ]
        self.register_buffer("taps", taps.float(), persistent=False)
        self.register_buffer("labels", torch.tensor(labels, device="cpu"), persistent=False)

    def forward(self, bits: Tensor) -> Tensor:
        """[..., length] of 0/1 -> int64 [..., length, 2]."""
        wrapped = torch.cat([bits[..., -self.memory :], bits], -1).to(self.taps)
        return (wrapped.unfold(-1, self.memory + 1, 1) @ self.taps.flip(-1).T).long() & 1

    def decode(self, llr: Tensor, wrap: int | None) -> SoftOutput:
        """BCJR on the coded bits' LLRs, [..., length, 2].

        Both recursions start `wrap` steps early, round the circle, from equal states. With None
        they run from every start state: that is exact MAP, at `states` times the cost.
        """
        if wrap is not None and use_kernels(llr):
            from diffura.codes.tail_biting_kernel import decode_words

            return SoftOutput(*decode_words(llr, self.labels, wrap, LEAK))
        starts = self.states if wrap is None else 1
        require_memory("BCJR", 16 * llr.numel() * starts * self.states)
        bit = torch.stack([llr, -llr], -1).sigmoid()  # [..., length, 2 bits, 2 values]
        pair = (bit[..., 0, :, None] * bit[..., 1, None, :]).flatten(-2)
        alpha, beta, log_evidence = self._recursions(pair, wrap)
        even, odd = alpha.unflatten(-1, (-1, 2)).unbind(-1)
        low, high = beta[..., 1:, :, :].chunk(2, -1)
        by_label = nn.functional.one_hot(self.labels, 4).to(llr)
        straight = (even * low + odd * high).sum(-2) @ by_label
        crossed = (even * high + odd * low).sum(-2) @ by_label
        joint = (straight + crossed.flip(-1)).unflatten(-1, (2, 2))
        first = (joint * bit[..., 1, None, :]).sum(-1)
        second = (joint * bit[..., 0, :, None]).sum(-2)
        # The lowest bit of a state is the input of `memory` steps ago.
        oldest = (alpha * beta[..., :-1, :, :]).sum(-2).unflatten(-1, (-1, 2)).sum(-2)
        information = _log_ratio(oldest).roll(-self.memory, -1)
        return SoftOutput(_log_ratio(torch.stack([first, second], -2)), information, log_evidence)

    def _recursions(self, pair: Tensor, wrap: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """Normalised alpha [..., length, starts, states], beta with one more step, and log Z."""
        straight = pair[..., None, self.labels].unbind(-3)
        crossed = pair[..., None, 3 - self.labels].unbind(-3)
        identity = torch.eye(self.states if wrap is None else 1, device=pair.device).to(pair)
        start = identity.expand(*pair.shape[:-2], -1, self.states) / self.states
        alphas, betas, totals = [start], [start], []
        for step in range(-(wrap or 0), self.length):
            t = step % self.length
            even, odd = alphas[-1].unflatten(-1, (-1, 2)).unbind(-1)
            alpha = torch.cat(_butterfly(even, odd, straight[t], crossed[t]), -1) + LEAK
            totals.append(alpha.sum((-2, -1), keepdim=True))
            alphas.append(alpha / totals[-1])
            low, high = betas[-1].chunk(2, -1)
            beta = torch.stack(_butterfly(low, high, straight[~t], crossed[~t]), -1) + LEAK
            betas.append(beta.flatten(-2) / beta.sum((-3, -2, -1))[..., None, None])
        log_evidence = torch.cat(totals[-self.length :], -1).log().sum((-2, -1))
        if wrap is None:  # only the paths that end where they began
            closed = alphas[-1].diagonal(dim1=-2, dim2=-1).sum(-1)
            log_evidence = log_evidence + closed.log() + math.log(self.states)
        lap = slice(-self.length - 1, None)
        return torch.stack(alphas[lap][:-1], -3), torch.stack(betas[lap][::-1], -3), log_evidence


def _butterfly(a: Tensor, b: Tensor, straight: Tensor, crossed: Tensor) -> tuple[Tensor, Tensor]:
    return torch.addcmul(straight * a, crossed, b), torch.addcmul(crossed * a, straight, b)


def _log_ratio(weights: Tensor) -> Tensor:
    zero, one = (weights + LEAK * LEAK).log().unbind(-1)
    return zero - one
