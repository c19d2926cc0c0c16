"""CRC-aided successive-cancellation list decoding of a polar code, with exact LLR updates.

A path's cost is -log P(its inputs | the channel). A subtree whose inputs are all frozen, but for
perhaps the last, holds one or two words, and is a leaf whose costs come in one step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffura.bits import bits_to_int
from diffura.codes.llrs import scale_for, usual_llr
from diffura.codes.polar import PolarCode
from diffura.codes.polar_schedule import FROZEN, JOIN, LEFT, RIGHT, walk
from diffura.errors import require, require_int, require_memory
from diffura.kernels import is_stock, use_kernels
from diffura.tensors import as_real

MAX_LIST = 4096
#: Channel LLRs are clamped to this, so that they may be infinite.
MAX_LLR = 1000.0
_LLRS_IN_CACHE = 2**20
_NEVER = 1e30  # the cost of what cannot be


class PolarDecision(NamedTuple):
    """The likeliest listed message that passes the CRC, or else the likeliest."""

    bits: Tensor  #: int64 [..., message_bits]
    passed: Tensor  #: bool [...]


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
        code = self.code
        return self.decide(llr * scale_for(llr, usual_llr(len(code.positions) / code.length)))

    @torch.no_grad()
    def decide(self, llr: Tensor) -> PolarDecision:
        """`forward` on checked LLRs of true size. With one list size it needs no wait."""
        words = llr.detach().reshape(-1, self.code.length).clamp(-MAX_LLR, MAX_LLR)
        words = words.to(torch.promote_types(words.dtype, torch.float32))
        bits, passed = self._decide(words, self.list_sizes[0])
        for size in self.list_sizes[1:]:
            if len(failed := (~passed).nonzero()[:, 0]):
                bits[failed], passed[failed] = self._decide(words[failed], size)
        shape, width = llr.shape[:-1], self.code.message_bits
        return PolarDecision(bits[:, :width].reshape(*shape, width), passed.reshape(shape))

    def weigh(self, llr: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The probabilities behind a soft output, for `llr` [words, length].

        They are those of the listed codewords with a 0 and a 1 at each place, [words, 2, length],
        and that of the dropped paths [words], in a unit whose log [words] comes last. A path that
        is dropped at the i-th unfrozen input costs `penalties[i]` more.
        """
        size = self.list_sizes[-1]
        if use_kernels(llr, self) or len(llr) == 0:
            masses, unlisted, log_unit = self._fused(llr, size, penalties)[2:]
            return masses.to(llr), unlisted.to(llr), log_unit.to(llr)
        parts = [self._weigh(part, size, penalties) for part in self._blocks(llr, size)]
        masses, unlisted, log_unit = map(torch.cat, zip(*parts, strict=True))
        return masses, unlisted, log_unit

    def _weigh(self, llr: Tensor, size: int, penalties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        words, costs, dropped = self._search(llr, size)
        if not is_stock(self, children=False):
            words, costs = self.search(llr, size)
        costs = costs.masked_fill(self.code.crc.syndrome(self.code.inputs(words)) != 0, _NEVER)
        lost = [costs.new_full((len(llr), 1), _NEVER), *map(torch.add, dropped, penalties)]
        log_unlisted = (-torch.cat(lost, 1)).logsumexp(1)
        log_unit = log_unlisted.maximum(-costs.amin(1)).detach()
        weights = (-costs - log_unit[:, None]).exp()[:, None, None]
        masses = weights @ torch.stack([~words, words], 1).to(llr)
        return masses[:, :, 0], (log_unlisted - log_unit).exp(), log_unit

    def _decide(self, llr: Tensor, size: int) -> tuple[Tensor, Tensor]:
        if use_kernels(llr, self) or len(llr) == 0:
            bits, passed = self._fused(llr, size, llr.new_zeros(0))[:2]
            return bits, passed
        parts = [self._best(*self.search(part, size)) for part in self._blocks(llr, size)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def _blocks(self, llr: Tensor, size: int) -> Sequence[Tensor]:
        entries = size * self.code.length
        block = max(_LLRS_IN_CACHE // entries, 1) if llr.is_cpu else len(llr)
        what = f"decoding with a list of {size}"
        require_memory(what, 32 * min(block, len(llr)) * entries, llr.device)
        return llr.split(block)

    def _fused(self, llr: Tensor, size: int, penalties: Tensor) -> list[Tensor]:
        from diffura.codes.polar_kernel import list_decode

        require_memory(f"decoding with a list of {size}", 20 * size * self.code.length)
        remainders = bits_to_int(self.code.crc.remainders.cpu()).int().numpy()
        array, added = (
            each.detach().float().cpu().contiguous().numpy() for each in (llr, penalties)
        )
        results = list_decode(array, self.schedule, remainders, size, added)
        return [torch.from_numpy(each).to(llr.device) for each in results]

    def _best(self, words: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.code.inputs(words)
        passes = self.code.crc.syndrome(inputs) == 0
        passed = passes.any(1)
        best = costs.masked_fill(passed[:, None] & ~passes, torch.inf).argmin(1, keepdim=True)
        return _of(inputs, best)[:, 0], passed

    def search(self, llr: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """[words, length] -> the final list, bool [words, list, length], and its costs."""
        return self._search(llr, size)[:2]

    def _search(self, llr: Tensor, size: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        """`search`, and for each unfrozen input the costs of the paths that it dropped."""
        dropped = []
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
                dropped.append(both.flatten(1).scatter(1, kept, _NEVER))
                done.append(((kept & 1).bool()[..., None].expand(-1, -1, leaf.shape[2]), kept >> 1))
        return done[0][0], costs, dropped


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
