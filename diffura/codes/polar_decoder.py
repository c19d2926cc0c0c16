"""CRC-aided successive-cancellation list decoding of a polar code, with exact LLR updates.

A path's cost is -log P(its inputs | the channel). A subtree whose inputs are all frozen, but for
perhaps the last, holds one or two words, and is a leaf whose costs come in one step.
"""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffura.bits import bits_to_int
from diffura.codes.polar import PolarCode
from diffura.errors import require, require_int, require_memory
from diffura.kernels import use_kernels
from diffura.tensors import as_real

MAX_LIST = 4096
#: Channel LLRs are clamped to this, so that they may be infinite.
MAX_LLR = 1000.0
#: The steps of a walk through the tree: down to either child, back up, and the two kinds of leaf.
LEFT, RIGHT, JOIN, FROZEN, REPEATED = range(5)
_LLRS_IN_CACHE = 2**20


class PolarDecision(NamedTuple):
    """The likeliest listed message that passes the CRC, or else the likeliest."""

    bits: Tensor  #: int64 [..., message_bits]
    passed: Tensor  #: bool [...]


def walk(positions: list[int], start: int, size: int) -> Iterator[tuple[int, int, int]]:
    """(step, first input, size) for a subtree, given the rising inputs that are not frozen."""
    first, stop = (bisect.bisect_left(positions, at) for at in (start, start + size))
    if first == stop or positions[first] == start + size - 1:
        yield FROZEN if first == stop else REPEATED, start, size
        return
    yield LEFT, start, size
    yield from walk(positions, start, size // 2)
    yield RIGHT, start, size
    yield from walk(positions, start + size // 2, size // 2)
    yield JOIN, start, size


class PolarDecoder(nn.Module):
    """A `list_size` of 1 is successive cancellation.

    Several sizes, such as (16, 128), are tried in turn on the words that have not passed the CRC.
    """

    def __init__(self, code: PolarCode, list_size: int | Sequence[int] = 8) -> None:
        super().__init__()
        self.code = code
        given = list_size if isinstance(list_size, list | tuple) else [list_size]
        self.list_sizes = sizes = [require_int("list_size", size, 1, MAX_LIST) for size in given]
        require(sizes and sizes == sorted({*sizes}), "the sizes of list_size must rise")
        require(len(sizes) == 1 or code.crc.check_bits, "a list can only grow with a CRC")
        self.schedule = np.array(list(walk(code.positions.tolist(), 0, code.length)))

    def forward(self, llr: Tensor | ArrayLike) -> PolarDecision:
        """Decode channel LLRs [..., length]. The decision is hard, and has no gradient."""
        llr = as_real("llr", llr, ("...", self.code.length), self.code.positions.device)
        require(not llr.isnan().any(), "llr holds NaN")
        return self.decide(llr)

    @torch.no_grad()
    def decide(self, llr: Tensor) -> PolarDecision:
        """`forward` on checked input. With one list size it never waits for the device."""
        words = llr.detach().reshape(-1, self.code.length).clamp(-MAX_LLR, MAX_LLR)
        words = words.to(torch.promote_types(words.dtype, torch.float32))
        bits, passed = self._decide(words, self.list_sizes[0])
        for size in self.list_sizes[1:]:
            if len(failed := (~passed).nonzero()[:, 0]):
                bits[failed], passed[failed] = self._decide(words[failed], size)
        shape, width = llr.shape[:-1], self.code.message_bits
        return PolarDecision(bits[:, :width].reshape(*shape, width), passed.reshape(shape))

    def _decide(self, llr: Tensor, size: int) -> tuple[Tensor, Tensor]:
        code, what = self.code, f"decoding with a list of {size}"
        if use_kernels(llr) or len(llr) == 0:
            from diffura.codes.polar_kernel import list_decode

            require_memory(what, 20 * size * code.length)
            remainders = bits_to_int(code.crc.remainders.cpu()).int().numpy()
            array = llr.float().cpu().contiguous().numpy()
            bits, passed = list_decode(array, self.schedule, remainders, size)
            return torch.from_numpy(bits).to(llr.device), torch.from_numpy(passed).to(llr.device)
        block = max(_LLRS_IN_CACHE // (size * code.length), 1) if llr.is_cpu else len(llr)
        require_memory(what, 32 * min(block, len(llr)) * size * code.length, llr.device)
        parts = [self._best(*self.search(part, size)) for part in llr.split(block)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def _best(self, words: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.code.inputs(words)
        passes = self.code.crc.syndrome(inputs) == 0
        passed = passes.any(1)
        best = costs.masked_fill(passed[:, None] & ~passes, torch.inf).argmin(1, keepdim=True)
        return _of(inputs, best)[:, 0], passed

    def search(self, llr: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """[words, length] -> the final list, bool [words, list, length], and its costs."""
        llrs, costs = [llr[:, None]], llr.new_zeros(len(llr), 1)  # for each node above, by path
        #: For each finished subtree: its words, and the path on entry that each descends from.
        done: list[tuple[Tensor, Tensor | None]] = []
        for step, _, _ in self.schedule.tolist():
            if step == LEFT:
                llrs.append(_box_plus(*llrs[-1].chunk(2, -1)))
            elif step == RIGHT:
                words, origins = done[-1]
                first, second = _of(llrs.pop(), origins).chunk(2, -1)
                llrs.append(torch.where(words, second - first, second + first))
            elif step == JOIN:
                (right, later), (left, origins) = done.pop(), done.pop()
                origins = later if origins is None else _of(origins, later)
                done.append((torch.cat([_of(left, later) ^ right, right], -1), origins))
            elif step == FROZEN:
                leaf = llrs.pop()
                costs = costs + softplus(-leaf).sum(-1)
                done.append((torch.zeros_like(leaf, dtype=torch.bool), None))
            else:
                leaf = llrs.pop()
                both = costs[..., None] + softplus(torch.stack([-leaf, leaf], 2)).sum(-1)
                costs, kept = both.flatten(1).topk(min(2 * costs.shape[1], size), largest=False)
                done.append(((kept & 1).bool()[..., None].expand(-1, -1, leaf.shape[2]), kept >> 1))
        return done[0][0], costs


def _of(values: Tensor, paths: Tensor | None) -> Tensor:
    """The entries of `values` [words, list, ...] at `paths` [words, new list]; None keeps all."""
    if paths is None:
        return values
    if values.ndim == 3:
        paths = paths[..., None].expand(-1, -1, values.shape[2])
    return values.gather(1, paths)


def _box_plus(first: Tensor, second: Tensor) -> Tensor:
    """The LLR of the sum of two bits."""
    agree, differ = (first + second).abs(), (first - second).abs()
    return (agree - differ) / 2 + softplus(-agree) - softplus(-differ)
