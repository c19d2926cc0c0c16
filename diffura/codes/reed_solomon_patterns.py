"""The positions on which the list search joins its halves."""

import itertools
import math

import torch
from torch import Tensor

from diffura.codes.reed_solomon import ReedSolomon
from diffura.seeding import generator

MAX_PATTERNS = 64
KEY_BITS = 48  #: the most bits of a syndrome
#: More patterns spare more weak symbols, but each gets less of the budget.
PATTERNS = 4
DRAWS = 256  #: random patterns, of which the one that overlaps the others least is taken


def join_patterns(code: ReedSolomon, erasures: int, budget: int) -> Tensor:
    """Positions [patterns, dimension + the checks of the join], one half after the other.

    Each check of the join lengthens a half, and so shortens the lists that the budget covers. The
    other checks only score, and each pattern leaves other positions to them. Any `erasures`
    positions are left out by some pattern, unless there are over `MAX_PATTERNS` such choices.
    """
    used = code.dimension + _join_checks(code, erasures, budget // PATTERNS)
    subsets = _subsets(code.length, code.length - erasures)
    if used == subsets.shape[1]:
        return subsets
    source, patterns = generator("patterns"), subsets.new_zeros(0, used)
    allowed, taken = _marks(subsets, code.length), _marks(patterns, code.length)
    while len(unmet := subsets[~(allowed @ taken.T == used).any(1)]) or len(patterns) < PATTERNS:
        among = unmet[0] if len(unmet) else torch.arange(code.length, device="cpu")
        draws = torch.rand(DRAWS, len(among), generator=source, device="cpu")
        drawn = among[draws.argsort(1)[:, :used]]
        overlap = (_marks(drawn, code.length) @ taken.T - used).exp().sum(1)
        patterns = torch.cat([patterns, drawn[overlap.argmin(0, keepdim=True)]])
        taken = _marks(patterns, code.length)
    return patterns


def half_widths(code: ReedSolomon, used: int, share: int) -> list[tuple[range, int]]:
    """The halves of `used` positions, each with the number of combinations that it keeps."""
    # Two halves of sizes a and b meet in about a b / q^checks codewords.
    pairs = math.log(share) + (used - code.dimension) * math.log(code.field.size)
    parts = (range(used // 2), range(used // 2, used))
    return [(p, round(math.exp(min(math.log(share), pairs * len(p) / used)))) for p in parts]


def _join_checks(code: ReedSolomon, erasures: int, share: int) -> int:
    """The number of checks with which `share` combinations reach deepest into each list."""
    most = min(code.checks - erasures, KEY_BITS // code.field.bits)
    if most == 0 or (code.checks <= 2 and code.length <= 5):
        return most  # halves of at most three positions reach deep enough on all checks

    def depth(checks: int) -> float:
        halves = half_widths(code, code.dimension + checks, share)
        return min(math.log(width) / len(half) for half, width in halves)

    return max(range(1, most + 1), key=depth)


def _subsets(length: int, kept: int) -> Tensor:
    """Subsets [patterns, kept] of the positions: all of them, or a fixed random choice."""
    if math.comb(length, kept) <= MAX_PATTERNS:
        return torch.tensor(list(itertools.combinations(range(length), kept)), device="cpu")
    draws = torch.rand(MAX_PATTERNS, length, generator=generator("erasures"), device="cpu")
    return draws.argsort(1)[:, :kept]


def _marks(patterns: Tensor, length: int) -> Tensor:
    return torch.zeros(len(patterns), length, device="cpu").scatter(1, patterns, 1.0)
