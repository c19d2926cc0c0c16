"""A rate-1/2 tail-biting convolutional code and its BCJR decoder."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from diffura.bits import int_to_bits
from diffura.errors import require, require_int, require_memory
from diffura.kernels import use_kernels

MAX_MEMORY = 14
#: Added to every state's probability at each step. No path ever dies, so no metric is -inf and
#: no gradient NaN, whatever the input; LLRs saturate near 40.
LEAK = 1e-18
Halves: TypeAlias = tuple[Tensor, Tensor]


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


def memory_of(generators: Sequence[int | str]) -> int:
    """The memory of the code with these octal generators."""
    return _parse_generators(generators)[0].bit_length() - 1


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
        self.memory = memory_of(generators)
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
        words = llr.reshape(-1, self.length, 2).permute(1, 2, 0)  # words last, where loops are long
        bit = torch.stack([words, -words], 2).sigmoid()  # [length, 2 bits, 2 values, words]
        pair = (bit[:, 0, :, None] * bit[:, 1, None]).flatten(1, 2)
        by_label = nn.functional.one_hot(self.labels, 4).to(llr)
        alphas, betas, log_evidence = self._recursions(pair, by_label, wrap)
        sums = []
        for (even, odd), (low, high) in zip(alphas, betas, strict=True):
            products = torch.stack([even * low, odd * high, even * high, odd * low])
            sums.append(by_label.T @ products.flatten(2))
        # Each is [length, 4 labels, words].
        branches = torch.stack(sums, 1).unflatten(-1, (starts, -1)).sum(-2)
        even_low, odd_high = branches[:2].unbind()
        even_high, odd_low = branches[2:].flip(2).unbind()  # these carry the complement
        joint = (even_low + odd_high + even_high + odd_low).unflatten(1, (2, 2))
        first, second = (joint * bit[:, 1, None]).sum(2), (joint * bit[:, 0, :, None]).sum(1)
        extrinsic = _log_ratio(torch.stack([first, second], 1)).permute(2, 0, 1)
        # The lowest bit of a state is the input of `memory` steps ago.
        oldest = torch.stack([even_low + even_high, odd_low + odd_high], 1) * pair[:, None]
        information = _log_ratio(oldest.sum(2)).roll(-self.memory, 0).T
        return SoftOutput(
            extrinsic.reshape(llr.shape).contiguous(),
            information.reshape(llr.shape[:-1]),
            log_evidence.reshape(llr.shape[:-2]),
        )

    def _recursions(
        self, pair: Tensor, by_label: Tensor, wrap: int | None
    ) -> tuple[list[Halves], list[Halves], Tensor]:
        """Each step's alpha (even and odd states) and next beta (low and high states), and log Z.

        Every half is normalised, [states/2, starts, words].
        """
        straight, crossed = ([(by_label @ p)[:, None] for p in ps] for ps in (pair, pair.flip(1)))
        identity = torch.eye(self.states if wrap is None else 1, device=pair.device).to(pair)
        alpha = beta = identity[..., None].expand(self.states, -1, pair.shape[-1]) / self.states
        alphas: list[Halves] = []
        betas: list[Halves] = []
        totals = []
        for step in range(-(wrap or 0), self.length):
            t = step % self.length
            even, odd = alpha.unflatten(0, (-1, 2)).unbind(1)
            alphas.append((even, odd))
            alpha = torch.cat(_butterfly(even, odd, straight[t], crossed[t])) + LEAK
            totals.append(alpha.sum((0, 1)))
            alpha = alpha * totals[-1].reciprocal()
            low, high = beta.chunk(2)
            betas.append((low, high))
            beta = torch.stack(_butterfly(low, high, straight[~t], crossed[~t]), 1)
            beta = beta.flatten(0, 1) + LEAK
            beta = beta * beta.sum((0, 1)).reciprocal()
        log_evidence = torch.stack(totals[-self.length :]).log().sum(0)
        if wrap is None:  # only the paths that end where they began
            log_evidence = log_evidence + alpha.diagonal().sum(-1).log() + math.log(self.states)
        return alphas[-self.length :], betas[-self.length :][::-1], log_evidence


def _butterfly(a: Tensor, b: Tensor, straight: Tensor, crossed: Tensor) -> Halves:
    return torch.addcmul(straight * a, crossed, b), torch.addcmul(crossed * a, straight, b)


def _log_ratio(weights: Tensor) -> Tensor:
    zero, one = (weights + LEAK * LEAK).log().unbind(-2)
    return zero - one
