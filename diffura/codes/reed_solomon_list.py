"""List recovery of Reed-Solomon codewords from scored symbols, by meeting in the middle."""

import itertools
import math

import torch
from torch import Tensor, nn

from diffura.codes.reed_solomon import ReedSolomon
from diffura.errors import require_int, require_memory
from diffura.seeding import generator

MAX_PATTERNS = 64
MAX_BUDGET = 1 << 24
SIEVE = 1 << 19
KEY_BITS = 48  #: the checks that fit in so many bits join the halves; the rest only score


class ListDecoder(nn.Module):
    """Finds the codewords whose symbols score well at all positions but `erasures` of them.

    For each pattern of erased positions the rest is split in two halves. Each half keeps its best
    combinations of symbols, and two with the same syndrome make a codeword. `budget` bounds the
    combinations and the codewords, and so time and memory, whatever the scores are. While it is
    not reached, every such codeword among the `symbols` best of each position is found.
    """

    positions: Tensor
    generators: Tensor

    def __init__(
        self, code: ReedSolomon, symbols: int = 64, erasures: int = 0, budget: int = 65536
    ) -> None:
        super().__init__()
        self.code = code
        self.symbols = min(require_int("the symbols of a list", symbols), code.field.size)
        self.budget = require_int("the search budget", budget, MAX_PATTERNS, MAX_BUDGET)
        require_memory("the list search", 64 * budget * (code.length + math.log(self.symbols)))
        erasures = min(require_int("the number of erasures", erasures, 0), code.checks)
        self.checks = min(code.checks - erasures, KEY_BITS // code.field.bits)
        positions = _patterns(code.length, code.length - erasures)
        positions = positions[:, : code.dimension + self.checks].unique(dim=0)
        # Each symbol adds a multiple of its row to a word, and to the syndrome kept behind it.
        rows = code.generator(positions[:, : code.dimension])
        checked = positions[:, None, code.dimension :].expand(-1, code.dimension, -1)
        own = torch.eye(code.length + self.checks, dtype=torch.int64, device="cpu")[code.length :]
        rows = torch.cat([rows, rows.gather(2, checked)], 2)
        rows = torch.cat([rows, own.expand(len(rows), -1, -1)], 1)
        self.register_buffer("positions", positions, persistent=False)
        self.register_buffer("generators", rows, persistent=False)

    def halves(self) -> list[tuple[range, int]]:
        """The two halves of a pattern, each with the number of combinations that it keeps."""
        patterns, used = self.positions.shape
        share = math.log(self.budget // patterns)
        # Two halves of sizes a and b meet in about a b / q^checks codewords.
        pairs = share + self.checks * math.log(self.code.field.size)
        parts = (range(used // 2), range(used // 2, used))
        return [(part, round(math.exp(min(share, pairs * len(part) / used)))) for part in parts]

    @torch.no_grad()
    def forward(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Scores [length, q] -> codewords [found, length] and the sums of their scores [found].

        A score of -inf bars a symbol. With erasures, a codeword may be found more than once.
        """
        best, symbols = scores.topk(self.symbols)
        sizes = best.isfinite().sum(1).clamp_min(1)[self.positions].amax(0).tolist()
        terms = self.code.field.multiply(
            symbols[self.positions, : max(sizes), None], self.generators[:, :, None]
        ).int()
        best = best[self.positions]
        halves = []
        for part, width in self.halves():
            lists = [(best[:, j, : sizes[j]], terms[:, j, : sizes[j]]) for j in part]
            halves.append(_best_combinations(lists, width, terms))
        words = self._join(*halves)
        totals = scores.gather(1, words.T).sum(0)
        return words[totals.isfinite()], totals[totals.isfinite()]

    def _join(self, left: Tensor, right: Tensor) -> Tensor:
        """The codewords [found, length] from halves [patterns, combinations, length + checks]."""
        length, device = self.code.length, left.device
        shifts = self.code.field.bits * torch.arange(self.checks, device=device)
        pattern = torch.arange(len(left), device=device)[:, None] << (
            self.code.field.bits * self.checks
        )
        left_keys, right_keys = (
            (pattern + (half[..., length:] << shifts).sum(-1)).flatten() for half in (left, right)
        )
        in_right = _may_occur(right_keys, left_keys)
        in_left = _may_occur(left_keys, right_keys[in_right])
        left_keys, order = left_keys[in_left].sort(stable=True)
        right_keys = right_keys[in_right]
        first = torch.searchsorted(left_keys, right_keys)
        counts = torch.searchsorted(left_keys, right_keys, right=True) - first
        ends = counts.cumsum(0).clamp_max(2 * self.budget)
        counts = ends.diff(prepend=ends.new_zeros(1))
        owner = torch.repeat_interleave(counts)
        match = torch.arange(len(owner), device=device) + (first - ends + counts)[owner]
        from_left = left.flatten(0, 1).index_select(0, in_left[order[match]])
        return (from_left ^ right.flatten(0, 1).index_select(0, in_right[owner]))[:, :length].long()


def _may_occur(keys: Tensor, others: Tensor) -> Tensor:
    """The indices of the keys whose low bits occur in `others`: a cheap sieve before sorting."""
    seen = torch.zeros(SIEVE, dtype=torch.bool, device=keys.device)
    seen.index_fill_(0, others & (SIEVE - 1), True)
    return seen.index_select(0, keys & (SIEVE - 1)).nonzero()[:, 0]


def _patterns(length: int, kept: int) -> Tensor:
    """Subsets [patterns, kept] of the positions: all of them, or a fixed random choice."""
    if math.comb(length, kept) <= MAX_PATTERNS:
        return torch.tensor(list(itertools.combinations(range(length), kept)), device="cpu")
    draws = torch.rand(MAX_PATTERNS, length, generator=generator("erasures"), device="cpu")
    return draws.argsort(1)[:, :kept]


def _best_combinations(lists: list[tuple[Tensor, Tensor]], width: int, like: Tensor) -> Tensor:
    """The sums [patterns, at most width, size] of one term from each list that score best.

    A list is falling scores [patterns, entries] and their terms [patterns, entries, size].
    """
    patterns, size, device = len(like), like.shape[-1], like.device
    totals, sums = torch.zeros(patterns, 1, device=device), like.new_zeros(patterns, 1, size)
    for number, (scores, terms) in enumerate(lists, 1):
        # The pair of ranks (i, j), from 1, is beaten by i j - 1 others, so i j <= width will do.
        ranks = torch.arange(1, scores.shape[1] + 1, device=device)
        counts = (width // ranks).clamp_max(totals.shape[1])
        new = torch.repeat_interleave(counts)
        old = torch.arange(len(new), device=device) - (counts.cumsum(0) - counts)[new]
        pairs = totals.index_select(1, old) + scores.index_select(1, new)
        totals, kept = pairs.topk(min(width, len(new)), sorted=number < len(lists))
        sums = _rows(sums, old.take(kept)) ^ _rows(terms, new.take(kept))
    return sums


def _rows(table: Tensor, indices: Tensor) -> Tensor:
    """Row indices[p, i] of table[p]; several times faster than indexing on two axes."""
    offsets = torch.arange(len(table), device=table.device)[:, None] * table.shape[1]
    rows = table.flatten(0, 1).index_select(0, (indices + offsets).flatten())
    return rows.unflatten(0, indices.shape)
