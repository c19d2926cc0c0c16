"""List recovery of Reed-Solomon codewords from scored symbols, by meeting in the middle."""

import math
from functools import reduce

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.functional import pad

from diffura import machine
from diffura.codes import reed_solomon_list_kernel as fused
from diffura.codes.reed_solomon import ReedSolomon
from diffura.codes.reed_solomon_patterns import MAX_PATTERNS, half_widths, join_patterns
from diffura.errors import require, require_int, require_memory
from diffura.iteration.lists import best_scored
from diffura.kernels import use_kernels
from diffura.tensors import Shape, as_real

MAX_BUDGET = 1 << 24
SPARE_MATCHES = 4096  #: room for codewords beyond twice as many as chance brings


class ListDecoder(nn.Module):
    """Finds the codewords whose symbols score well at all positions but `erasures` of them.

    A pattern is `dimension` positions and a few more, split in two halves. Each half keeps its best
    combinations of symbols, and two with the same syndrome make a codeword, which all positions
    then score. `budget` bounds the combinations and the codewords, and so time and memory, whatever
    the scores are. While it is not reached, every such codeword among the `symbols` best of each
    position is found.
    """

    positions: Tensor
    tables: Tensor

    def __init__(
        self, code: ReedSolomon, symbols: int = 64, erasures: int = 0, budget: int = 65536
    ) -> None:
        super().__init__()
        self.code = code
        self.symbols = min(require_int("the symbols of a list", symbols), code.field.size)
        self.budget = require_int("the search budget", budget, MAX_PATTERNS, MAX_BUDGET)
        self.frame_bytes = round(64 * budget * (code.length + math.log(self.symbols)))
        require_memory("the list search", self.frame_bytes)
        self.erasures = min(require_int("the number of erasures", erasures, 0), code.checks)
        positions = join_patterns(code, self.erasures, budget)
        self.checks = positions.shape[1] - code.dimension
        self.revision = int(self.checks < code.checks - self.erasures)
        self.register_buffer("positions", positions, persistent=False)
        self.register_buffer("tables", _tables(code, positions), persistent=False)
        share = budget // len(positions)
        self._halves = half_widths(code, positions.shape[1], share)
        #: The symbols of each position of which every combination is searched.
        self.reach = min([self.symbols, *(w ** (1 / len(h)) for h, w in self._halves if h)])
        by_chance = math.prod(width for _, width in self._halves) // code.field.size**self.checks
        self.matches = min(2 * share, 2 * by_chance + SPARE_MATCHES)

    def halves(self) -> list[tuple[range, int]]:
        """The two halves of a pattern, each with the number of combinations that it keeps."""
        return self._halves

    @torch.no_grad()
    def forward(self, scores: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
        """Scores [length, q] -> codewords [found, length] and the sums of their scores [found].

        A score of -inf bars a symbol.
        """
        scores = self._checked(scores)
        require(not scores.isnan().any(), "scores holds NaN")
        words, totals = self.search(scores[None], None, self._longest(scores))
        (words,), (totals,) = best_scored(words, totals, totals.shape[1])
        outside = scores.gather(1, words.T) < scores.topk(self.symbols).values[:, -1:]
        found = totals.isfinite() & (outside.sum(0) <= self.erasures)
        return words[found], totals[found]

    @torch.no_grad()
    def best(
        self, scores: Tensor | ArrayLike, count: int, rescoring: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Scores [frames, length, q] -> the best codewords [frames, count, length], their totals.

        Any word that a join finds counts, however its other symbols rank. A total of -inf marks an
        empty place. `rescoring`, [frames, length, q, 1 + size], is summed over a word's symbols:
        its first entry and the squares of the others add to the total.
        """
        scores, count = self._checked(scores, "frames"), require_int("count", count)
        if use_kernels(scores, self):
            return self._best_fused(scores, count, rescoring)
        size, found = len(scores), []
        if not torch.compiler.is_compiling():  # as many frames as fit in a quarter of the memory
            size = max(int(machine.memory(scores.device)[0] / 4 / self.frame_bytes), 1)
        for start in range(0, len(scores), size):
            part = slice(start, start + size)
            extra = None if rescoring is None else rescoring[part]
            words, totals = self.search(scores[part], extra, self._longest(scores[part]))
            totals, order = totals.topk(min(count * len(self.positions), totals.shape[1]))
            found.append(best_scored(words.take_along_dim(order[..., None], 1), totals, count))
        words, totals = map(torch.cat, zip(*found, strict=True))
        short = count - totals.shape[1]
        return pad(words, (0, 0, 0, short)), pad(totals, (0, short), value=-math.inf)

    def _checked(self, scores: Tensor | ArrayLike, *frames: str) -> Tensor:
        shape: Shape = (*frames, self.code.length, self.code.field.size)
        return as_real("scores", scores, shape, self.positions.device)

    def _longest(self, scores: Tensor) -> int:
        """The entries that a list needs. Only a CPU can tell without a wait."""
        if scores.device.type != "cpu" or torch.compiler.is_compiling():
            return self.symbols
        return int(scores.isfinite().sum(-1).max().clamp(1, self.symbols))

    def search(
        self, scores: Tensor, rescoring: Tensor | None, entries: int
    ) -> tuple[Tensor, Tensor]:
        """All that the joins find, in fixed shapes: [frames, places, length], [frames, places]."""
        best, symbols = scores.topk(entries)
        listed, terms = best[:, self.positions], self._terms(symbols[:, self.positions])
        left, right = (_best_combinations(listed, terms, *half) for half in self._halves)
        packed, found = _join(left, right, self.matches)
        bits, places = self.code.field.bits, torch.arange(self.code.length, device=scores.device)
        lanes, shifts = 1 + places // (63 // bits), bits * (places % (63 // bits))
        words = packed.flatten(1, 2).mT[:, lanes] >> shifts[:, None] & (self.code.field.size - 1)
        totals = scores.gather(2, words).sum(1)
        if rescoring is not None:
            frames = torch.arange(len(scores), device=scores.device)[:, None]
            sums = reduce(
                torch.add, (rescoring[frames, j, words[:, j]] for j in range(len(places)))
            )
            totals = totals + sums[..., 0] + sums[..., 1:].square().sum(-1)
        return words.mT, totals.masked_fill(~found.flatten(1), -math.inf)

    def _terms(self, symbols: Tensor) -> Tensor:
        """Symbols [frames, patterns, used, entries] -> what each adds to the lanes of a word."""
        digits = enumerate(self.tables[None].unbind(3))
        parts = (t.take_along_dim((symbols >> 4 * d & 15)[..., None], 3) for d, t in digits)
        return reduce(torch.bitwise_xor, parts)

    def _best_fused(
        self, scores: Tensor, count: int, rescoring: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        finite = scores.float().nan_to_num(fused.BARRED, -fused.BARRED, fused.BARRED)
        listed = np.ascontiguousarray(finite.numpy())
        extra = np.empty((*listed.shape, 0), np.float32)
        extra = extra if rescoring is None else np.ascontiguousarray(rescoring.numpy(force=True))
        words = np.zeros((len(listed), count, self.code.length), np.int64)
        totals = np.full((len(listed), count), fused.BARRED, np.float32)
        widths = (width for _, width in self._halves)
        sizes = (self.symbols, *widths, self.matches, self.code.field.bits)
        plan = (self.positions.numpy(), self.tables.numpy())
        fused.search(listed, extra, plan, sizes, words, totals)
        totals[totals <= fused.BARRED] = -math.inf
        return torch.from_numpy(words), torch.from_numpy(totals)


def _tables(code: ReedSolomon, positions: Tensor) -> Tensor:
    """What each hexadecimal digit of a symbol adds: [patterns, used, digits, 16, lanes].

    Lane 0 is the syndrome on the pattern's checks. The others hold the codeword, packed.
    """
    bits, checks = code.field.bits, positions.shape[1] - code.dimension
    digits = torch.arange(-(-bits // 4), device="cpu")[:, None]
    values = (torch.arange(16, device="cpu") << 4 * digits) % code.field.size
    shifts = bits * torch.arange(63 // bits, device="cpu")
    tables = []
    for pattern in positions:
        rows = pad(code.generator(pattern[: code.dimension]), (0, 0, 0, checks))
        syndromes = rows[:, pattern[code.dimension :]]
        syndromes[code.dimension :] = torch.eye(checks, dtype=torch.int64, device="cpu")
        lanes = [pad(part, (0, -part.shape[1] % len(shifts))) for part in (syndromes, rows)]
        lanes[0] = lanes[0] if checks else rows.new_zeros(len(rows), len(shifts))
        factors = torch.cat(lanes, 1).unflatten(1, (-1, len(shifts)))[:, None, None]
        tables.append((code.field.multiply(values[..., None, None], factors) << shifts).sum(-1))
    return torch.stack(tables)


def _best_combinations(
    scores: Tensor, terms: Tensor, half: range, width: int
) -> tuple[Tensor, Tensor]:
    """The sums [frames, patterns, at most width, lanes] of one term a position that score best.

    `scores` is [frames, patterns, used, entries], falling. Also returns which sums are not barred.
    """
    totals, sums = torch.zeros_like(scores[:, :, 0, :1]), torch.zeros_like(terms[:, :, 0, :1])
    ranks = torch.arange(1, scores.shape[-1] + 1, device=scores.device)
    for j in half:
        # The pair of ranks (i, j), from 1, is beaten by i j - 1 others, so i j <= width will do.
        counts = (width // ranks).clamp_max(totals.shape[-1])
        pairs = sum([min(width // rank, totals.shape[-1]) for rank in range(1, len(ranks) + 1)])
        new, old, _ = _spread(counts, pairs)
        totals, kept = (totals[..., old] + scores[:, :, j, new]).topk(min(width, pairs))
        sums = _rows(sums, old[kept]) ^ _rows(terms[:, :, j], new[kept])
    return sums, totals > -math.inf


def _join(
    left: tuple[Tensor, Tensor], right: tuple[Tensor, Tensor], places: int
) -> tuple[Tensor, Tensor]:
    """The sums [frames, patterns, places, lanes] with no syndrome, and which places hold one."""
    keys, order = torch.where(left[1], left[0][..., 0], -1).sort(stable=True)
    wanted = torch.where(right[1], right[0][..., 0], -2)
    first = torch.searchsorted(keys, wanted)
    counts = torch.searchsorted(keys, wanted, right=True) - first
    owner, offset, found = _spread(counts, min(places, keys.shape[-1] * wanted.shape[-1]))
    partner = order.gather(-1, (first.gather(-1, owner) + offset) * found)
    return _rows(left[0], partner) ^ _rows(right[0], owner), found


def _spread(counts: Tensor, places: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give entry i the next counts[..., i] places: each one's entry, its number, if it is used."""
    ends = counts.cumsum(-1)
    place = torch.arange(places, device=counts.device).repeat(*counts.shape[:-1], 1)
    owner = torch.searchsorted(ends, place, right=True).clamp_max(counts.shape[-1] - 1)
    return owner, place - (ends - counts).gather(-1, owner), place < ends[..., -1:]


def _rows(table: Tensor, indices: Tensor) -> Tensor:
    return table.gather(-2, indices[..., None].expand(*indices.shape, table.shape[-1]))
