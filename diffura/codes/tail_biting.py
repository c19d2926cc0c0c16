"""A tail-biting convolutional code of rate 1/n, and its BCJR decoder."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from diffura.bits import bits_to_int, int_to_bits
from diffura.codes.llrs import scale_for, unscaled_evidence, usual_llr
from diffura.codes.trellis import LEAK, sweep
from diffura.errors import require, require_int, require_memory
from diffura.kernels import use_kernels
from diffura.tensors import as_bits, as_real

MAX_MEMORY = 14
MAX_OUTPUTS = 32
MAX_WRAP = 100_000


class SoftOutput(NamedTuple):
    """What BCJR returns. LLR = log p(0)/p(1)."""

    extrinsic: Tensor  #: [..., length, outputs]: the coded bits' LLRs, without their own input
    information: Tensor  #: [..., length]: the information bits' posterior LLRs
    log_evidence: Tensor  #: [...]: log P(independent bits with the input LLRs form a codeword)


def _parse_generators(generators: Sequence[int | str]) -> list[int]:
    listed = isinstance(generators, list | tuple) and 2 <= len(generators) <= MAX_OUTPUTS
    require(
        listed and all(str(g) and set(str(g)) <= set("01234567") for g in generators),
        f"generators must be 2 to {MAX_OUTPUTS} octal numbers such as [561, 753], "
        f"not {generators!r}",
    )
    taps = [int(str(g), 8) for g in generators]
    lengths = {tap.bit_length() for tap in taps}
    require(
        len(lengths) == 1 and 2 <= min(lengths) <= MAX_MEMORY + 1 and all(tap & 1 for tap in taps),
        f"generators must all be odd and of one length, 2 to {MAX_MEMORY + 1} bits, "
        f"not {generators!r}",
    )
    return taps


def memory_of(generators: Sequence[int | str]) -> int:
    """The memory of the code with these octal generators."""
    return _parse_generators(generators)[0].bit_length() - 1


class TailBitingCode(nn.Module):
    """`length` bits -> `length` x `outputs` bits. `generators` are in octal, as [561, 753].

    A state holds the last inputs, the newest highest. Butterfly b joins the states 2b and 2b + 1
    to b and b + states/2. Its straight branches carry the bits of `labels[b]`, and its crossed
    branches the complement.

    With `rescale`, a word of large LLRs is decoded at a usual size. Without, LLRs saturate near 40.
    """

    taps: Tensor
    labels: Tensor
    reversal: Tensor
    branches: Tensor
    kinds: Tensor
    kind_bits: Tensor

    def __init__(self, generators: Sequence[int | str], length: int, rescale: bool = True) -> None:
        super().__init__()
        masks = _parse_generators(generators)
        self.rescale = rescale
        self.outputs = len(masks)
        self.memory = memory_of(generators)
        self.states = 1 << self.memory
        self.length = require_int("the code's length", length, self.memory + 1)
        taps = int_to_bits(torch.tensor(masks, device="cpu"), self.memory + 1)
        even = int_to_bits(torch.arange(0, self.states, 2, device="cpu"), self.memory + 1)
        labels = bits_to_int(even @ taps.T & 1)
        self.register_buffer("taps", taps.float(), persistent=False)
        self.register_buffer("labels", labels, persistent=False)
        # The kinds of branch are the labels that occur. In order, the last complements the first.
        used, kinds = torch.cat([labels, 2**self.outputs - 1 - labels]).unique(return_inverse=True)
        self.register_buffer("kinds", kinds[: len(labels)], persistent=False)
        self.register_buffer("kind_bits", int_to_bits(used, self.outputs).T, persistent=False)
        # For `sweep`. Its second direction has the states' bits reversed, and kinds of its own.
        states = int_to_bits(torch.arange(self.states, device="cpu"), self.memory)
        reversal = bits_to_int(states.flip(-1))
        straight = torch.stack([self.kinds, self.kinds[reversal[::2]]])
        own = torch.tensor([[0], [len(used)]], device="cpu")
        straight, crossed = own + straight, own + len(used) - 1 - straight
        halves = [[straight, crossed], [crossed, straight]]
        branches = torch.stack([torch.stack(half, 1) for half in halves])
        self.register_buffer("reversal", reversal, persistent=False)
        self.register_buffer("branches", branches, persistent=False)

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """[..., length] of 0/1 -> int64 [..., length, outputs]."""
        return self(as_bits(bits, self.length, self.taps.device))

    def forward(self, bits: Tensor) -> Tensor:
        """`encode` on checked input."""
        wrapped = torch.cat([bits[..., -self.memory :], bits], -1).to(self.taps)
        return (wrapped.unfold(-1, self.memory + 1, 1) @ self.taps.flip(-1).T).long() & 1

    def decode(self, llr: Tensor | ArrayLike, wrap: int | None = None) -> SoftOutput:
        """BCJR on the coded bits' LLRs, [..., length, outputs].

        Both recursions start `wrap` steps early, round the circle, from equal states. With None
        they run from every start state: that is exact MAP, at `states` times the cost.
        """
        llr = as_real("llr", llr, ("...", self.length, self.outputs), self.taps.device)
        if wrap is not None:
            require_int("wrap", wrap, 0, MAX_WRAP)
        if not self.rescale:
            return self._bcjr(llr, wrap)
        words = llr.flatten(-2)
        scale = scale_for(words, usual_llr(1 / self.outputs))
        soft = self._bcjr((scale * words).view(llr.shape), wrap)
        return SoftOutput(
            (soft.extrinsic.flatten(-2) / scale).view(llr.shape),
            soft.information / scale,
            unscaled_evidence(soft.log_evidence, words, scale),
        )

    def _bcjr(self, llr: Tensor, wrap: int | None) -> SoftOutput:
        if wrap is not None and use_kernels(llr, self):
            from diffura.codes.tail_biting_kernel import decode_words

            return SoftOutput(*decode_words(llr, self.labels, wrap, LEAK))
        if not torch.compiler.is_compiling():
            metrics = llr[..., 0].numel() * self.states * (self.states if wrap is None else 1)
            require_memory("BCJR", 24 * metrics, llr.device)
        words = llr.reshape(-1, self.length, self.outputs).permute(2, 1, 0)  # long loops last
        values = torch.stack([1 - self.kind_bits, self.kind_bits], 1).to(llr)  # [outputs, 2, kinds]
        bit = values.mT[:, None] @ torch.stack([words, -words], 2).sigmoid()
        weight, others = _products(bit.unbind())  # [length, kinds, words], and that for each output
        alpha, beta, log_evidence = self._recursions(weight, wrap)
        even, odd = alpha.unflatten(1, (-1, 2)).unbind(2)
        low, high = beta.chunk(2, 1)
        by_label = (torch.arange(weight.shape[1], device=llr.device)[:, None] == self.kinds).to(llr)
        ends = ((even, low), (odd, high), (even, high), (odd, low))
        branches = torch.stack([by_label @ (a * b).flatten(2) for a, b in ends])
        branches = branches.unflatten(-1, alpha.shape[-2:]).sum(-2)  # 4 x [length, kinds, words]
        even_low, odd_high = branches[:2].unbind()
        even_high, odd_low = branches[2:].flip(2).unbind()  # these carry the complement
        joint = even_low + odd_high + even_high + odd_low
        extrinsic = _log_ratio(values[:, None] @ (joint * others)).permute(2, 1, 0)
        # The lowest bit of a state is the input of `memory` steps ago.
        oldest = torch.stack([even_low + even_high, odd_low + odd_high], 1) * weight[:, None]
        information = _log_ratio(oldest.sum(2)).roll(-self.memory, 0).T
        return SoftOutput(
            extrinsic.reshape(llr.shape).contiguous(),
            information.reshape(llr.shape[:-1]),
            log_evidence.reshape(llr.shape[:-2]),
        )

    def _recursions(self, weight: Tensor, wrap: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's alpha and next beta, [length, states, starts, words], and log Z [words]."""
        steps = torch.arange(-(wrap or 0), self.length, device=weight.device) % self.length
        both = torch.cat([weight, weight.flip(0)], 1).index_select(0, steps)
        start = weight.new_ones(2, self.states, 1)
        if wrap is None:
            identity = torch.eye(self.states, device=weight.device, dtype=weight.dtype)
            start = torch.stack([identity, identity[self.reversal]])
        metrics, totals = sweep(both, self.branches, start / self.states, self.length)
        alpha, beta = metrics[-self.length - 1 : -1].unbind(1)
        log_evidence = totals[-self.length :, 0].log().sum(0).flatten()
        if wrap is None:  # only the paths that end where they began
            closed = metrics[-1, 0].diagonal().sum(-1)
            log_evidence = log_evidence + closed.log() + math.log(self.states)
        return alpha, beta.index_select(1, self.reversal).flip(0), log_evidence


def _products(factors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The product of all factors, and stacked, that of all but each one."""
    before = list(accumulate(factors, torch.mul))
    after = list(accumulate(reversed(factors[1:]), torch.mul))[::-1]
    inner = [before[i - 1] * after[i] for i in range(1, len(factors) - 1)]
    return before[-1], torch.stack([after[0], *inner, before[-2]])


def _log_ratio(weights: Tensor) -> Tensor:
    zero, one = (weights + LEAK * LEAK).log().unbind(-2)
    return zero - one
