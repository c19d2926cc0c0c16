"""A rate-1/2 tail-biting convolutional code and its BCJR decoder."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.bits import bits_to_int, int_to_bits
from diffura.codes.trellis import LEAK, sweep
from diffura.errors import require, require_int, require_memory
from diffura.kernels import use_kernels

MAX_MEMORY = 14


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
    reversal: Tensor
    branches: Tensor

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
        # For `sweep`. Its second direction has the states' bits reversed, and the kinds 4 to 7.
        states = int_to_bits(torch.arange(self.states, device="cpu"), self.memory)
        reversal = bits_to_int(states.flip(-1))
        straight = torch.stack([self.labels, 4 + self.labels[reversal[::2]]])
        halves = [[straight, straight ^ 3], [straight ^ 3, straight]]
        branches = torch.stack([torch.stack(half, 1) for half in halves])
        self.register_buffer("reversal", reversal, persistent=False)
        self.register_buffer("branches", branches, persistent=False)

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
        if not torch.compiler.is_compiling():
            metrics = llr.numel() * self.states * (self.states if wrap is None else 1)
            require_memory("BCJR", 12 * metrics, llr.device)
        words = llr.reshape(-1, self.length, 2).permute(1, 2, 0)  # words last, where loops are long
        bit = torch.stack([words, -words], 2).sigmoid()  # [length, 2 bits, 2 values, words]
        pair = (bit[:, 0, :, None] * bit[:, 1, None]).flatten(1, 2)
        alpha, beta, log_evidence = self._recursions(pair, wrap)
        even, odd = alpha.unflatten(1, (-1, 2)).unbind(2)
        low, high = beta.chunk(2, 1)
        by_label = (torch.arange(4, device=llr.device)[:, None] == self.labels).to(llr)
        ends = ((even, low), (odd, high), (even, high), (odd, low))
        branches = torch.stack([by_label @ (a * b).flatten(2) for a, b in ends])
        branches = branches.unflatten(-1, alpha.shape[-2:]).sum(-2)  # 4 x [length, 4 labels, words]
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

    def _recursions(self, pair: Tensor, wrap: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's alpha and next beta, [length, states, starts, words], and log Z [words]."""
        steps = torch.arange(-(wrap or 0), self.length, device=pair.device) % self.length
        weights = torch.cat([pair, pair.flip(0)], 1).index_select(0, steps)
        start = pair.new_ones(2, self.states, 1)
        if wrap is None:
            identity = torch.eye(self.states, device=pair.device, dtype=pair.dtype)
            start = torch.stack([identity, identity[self.reversal]])
        metrics, totals = sweep(weights, self.branches, start / self.states, self.length)
        alpha, beta = metrics[-self.length - 1 : -1].unbind(1)
        log_evidence = totals[-self.length :, 0].log().sum(0).flatten()
        if wrap is None:  # only the paths that end where they began
            closed = metrics[-1, 0].diagonal().sum(-1)
            log_evidence = log_evidence + closed.log() + math.log(self.states)
        return alpha, beta.index_select(1, self.reversal).flip(0), log_evidence


def _log_ratio(weights: Tensor) -> Tensor:
    zero, one = (weights + LEAK * LEAK).log().unbind(-2)
    return zero - one
