"""An LDPC code that follows a learnable distribution of its bits' degrees.

A bit of degree 1 has a check of its own, an outer one. The other checks are the core. Bits of
degree 2 chain those, without a cycle as long as they are fewer. Every other bit has `CORE_EDGES`
edges in the core, and shares the rest between the two so that all checks are equally full.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from diffura.codes.ldpc import LdpcCode, row_reduce
from diffura.errors import DiffuraError, require, require_int
from diffura.parameters import Simplex
from diffura.seeding import derive_seed

CORE_EDGES = 3
MAX_DEGREE, MAX_LENGTH = 16, 2048
_ATTEMPTS, _FAR = 20, 4095


class LearnableLdpcCode(LdpcCode):
    """`degrees` holds the fractions of the bits with degree 1, 2, ..., `MAX_DEGREE`.

    Once they have moved, the next `encode` or `refresh` grows the code anew.
    """

    def __init__(
        self, length: int, dimension: int, fractions: Sequence[float], seed: int = 0
    ) -> None:
        most = _largest_degree(length, dimension, fractions)
        degrees = Simplex("degrees", [*fractions, *[0.0] * (most - len(fractions))])
        self.counts = whole_bits(degrees.raw.tolist(), length)
        self.seed = require_int("the seed", seed, 0)
        super().__init__(grow_from_counts(self.counts, length - dimension, seed))
        self.degrees = degrees

    def refresh(self, *_hook_arguments: object) -> None:
        """Follow `degrees`."""
        if (counts := whole_bits(self.degrees.raw.tolist(), self.length)) != self.counts:
            code = LdpcCode(grow_from_counts(counts, self.length - self.dimension, self.seed))
            for name, table in code.named_buffers():
                setattr(self, name, table.to(self.get_buffer(name)))
            self.counts = counts

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """[..., dimension] of 0/1 -> int64 [..., length]."""
        self.refresh()
        return super().encode(bits)


def parity_check_of(
    length: int, dimension: int, fractions: Sequence[float], seed: int
) -> NDArray[np.bool_]:
    """The matrix of a fixed code with these fractions of the bits of degree 1, 2, ..."""
    padding = [0.0] * (_largest_degree(length, dimension, fractions) - len(fractions))
    return grow_from_counts(whole_bits([*fractions, *padding], length), length - dimension, seed)


def _largest_degree(length: int, dimension: int, fractions: Sequence[float]) -> int:
    require_int("the LDPC code's dimension", dimension, 1, MAX_LENGTH - 1)
    require_int("the length of a code with degrees", length, dimension + 1, MAX_LENGTH)
    most = min(MAX_DEGREE, length - dimension)
    require(
        len(fractions) <= most,
        f"a code of {length} bits and {length - dimension} checks has degrees of at most "
        f"{most}, not {len(fractions)}",
    )
    return most


def whole_bits(fractions: Sequence[float], length: int) -> tuple[int, ...]:
    """The bits of each degree, by largest remainders; in integers, so that all machines agree."""
    parts = [round(max(fraction, 0.0) * 1e6) for fraction in fractions]
    require(any(parts), "the fractions of the LDPC code's degrees are all 0")
    counts, left = zip(*(divmod(part * length, sum(parts)) for part in parts), strict=True)
    raised = sorted(range(len(parts)), key=lambda index: -left[index])[: length - sum(counts)]
    return tuple(count + (index in raised) for index, count in enumerate(counts))


@lru_cache(maxsize=16)
def grow_from_counts(counts: tuple[int, ...], checks: int, seed: int) -> NDArray[np.bool_]:
    """A full-rank matrix with `counts[d - 1]` columns of weight d, in a random order.

    If all bits have an even number of edges in the core, the last one gets another: those checks
    would add up to zero.
    """
    require(
        counts[0] < checks,
        f"{counts[0]} bits of degree 1 need more than the code's {checks} checks; take a longer "
        "code or fewer of them",
    )
    links = min(counts[1], checks - counts[0] - 1)
    degrees = np.repeat(np.arange(1, len(counts) + 1), counts)
    spare = np.maximum(degrees - CORE_EDGES, 0).cumsum()
    wanted = min(counts[0] * (degrees.sum() - checks) // checks, spare[-1])
    outer = np.diff(spare * wanted // max(spare[-1], 1), prepend=0).clip(0, counts[0])
    edges = np.stack([degrees - outer, outer], 1)[counts[0] + links :]
    edges[-1, 0] += not (edges[:, 0] % 2).any()
    # Unlike a Generator's methods, the raw stream is the same in every version of NumPy.
    source = np.random.PCG64(derive_seed("ldpc degrees", seed))
    for _ in range(_ATTEMPTS):
        matrix = _grow(checks, counts[0], links, edges, source)
        if len(row_reduce(matrix)[1]) == checks:
            return matrix[:, source.random_raw(len(degrees)).argsort(kind="stable")]
    raise DiffuraError(
        f"found no full-rank LDPC code with {checks} checks and {list(counts)} bits of degree 1, "
        "2, ...; take a longer code or other degrees"
    )


def _grow(
    checks: int, singles: int, links: int, edges: NDArray[np.int64], source: np.random.PCG64
) -> NDArray[np.bool_]:
    """Progressive edge growth, after the chains. `edges` is [bits, 2]: in the core, and outside.

    An edge takes the farthest of the emptiest checks that closes no 4-cycle. A bit of degree 2
    counts half as far as the others, since a cycle through such bits gets no help from outside.
    """
    core, index = checks - singles, np.arange(checks)
    chain = np.where(index < core, index * (core - links) // core, index)
    matrix = np.zeros((checks, singles + links + len(edges)), dtype=bool)
    matrix[index[core:], index[:singles]] = True
    first = np.flatnonzero(np.diff(chain) == 0)
    matrix[first, singles + index[:links]] = matrix[first + 1, singles + index[:links]] = True
    distance = np.where(chain[:, None] == chain, abs(index[:, None] - index), _FAR).astype(np.int16)
    share_a_bit, filled = distance <= 1, matrix.sum(1)
    for column, (inner, outer) in zip(matrix.T[singles + links :], edges, strict=True):
        nearest, cycle = np.full(checks, _FAR, np.int16), np.zeros(checks, dtype=bool)
        for edge in range(inner + outer):
            other_side = (index < core) != (edge < inner)
            keys = (source.random_raw(checks), -nearest, filled, cycle, other_side, column)
            check = np.lexsort(keys)[0]
            column[check] = True
            filled[check] += 1
            nearest, cycle = np.minimum(nearest, distance[check]), cycle | share_a_bit[check]
        np.minimum(distance, nearest[:, None] + (nearest + (1 + int(inner > 2))), out=distance)
        share_a_bit[np.ix_(column, column)] = True
    return matrix
