"""Parity-check matrices without 4-cycles, by progressive edge growth."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from diffura.codes.ldpc import row_reduce
from diffura.errors import DiffuraError, require, require_int
from diffura.seeding import derive_seed

MAX_LENGTH = 4096
_ATTEMPTS = 50


def grow_parity_check(
    length: int, dimension: int, column_weights: Sequence[int] = (3,), seed: int = 0
) -> NDArray[np.uint8]:
    """A full-rank 0/1 matrix [length - dimension, length] without 4-cycles.

    `column_weights` is repeated over the columns, and the rows share the ones about evenly. With
    a single weight they do so exactly: weight 3 at rate 1/2 gives a (3, 6)-regular code.
    """
    require_int("the LDPC code's dimension", dimension, 1, MAX_LENGTH - 1)
    require_int("the LDPC code's length", length, dimension + 1, MAX_LENGTH)
    require(
        isinstance(column_weights, Sequence) and len(column_weights) > 0,
        f"column_weights must be a list of whole numbers, not {column_weights!r}",
    )
    weights = tuple(require_int("each of column_weights", each, 1, 32) for each in column_weights)
    return _search(length, length - dimension, weights, require_int("the seed", seed, 0)).copy()


@lru_cache(maxsize=8)
def _search(length: int, checks: int, weights: tuple[int, ...], seed: int) -> NDArray[np.uint8]:
    require(
        any(weight % 2 for weight in weights),
        "with only even column_weights the checks add up to zero; give an odd weight too",
    )
    columns = np.sort(np.resize(weights, length))
    source = np.random.default_rng(derive_seed("ldpc", seed))
    pairs_suffice = (columns * (columns - 1)).sum() <= checks * (checks - 1)
    for _ in range(_ATTEMPTS if pairs_suffice else 0):
        matrix = _grow(checks, columns, source)
        if matrix is not None and len(row_reduce(matrix)[1]) == checks:
            return matrix.astype(np.uint8)
    raise DiffuraError(
        f"found no full-rank LDPC code without 4-cycles of {length} bits, {checks} checks and "
        f"column weights {list(weights)}; take a longer code or smaller weights"
    )


def _grow(
    checks: int, columns: NDArray[np.int64], source: np.random.Generator
) -> NDArray[np.bool_] | None:
    """Join each bit to the farthest check that has room, the emptiest first. None if stuck."""
    matrix = np.zeros((checks, len(columns)), dtype=bool)
    share_a_bit = np.eye(checks, dtype=bool)
    room = (columns.sum() + np.arange(checks)) // checks
    irregular = columns[0] != columns[-1]  # then a full row is better than a short cycle
    for bit, weight in enumerate(columns):
        for _ in range(weight):
            joined = np.flatnonzero(matrix[:, bit])
            reached = share_a_bit[joined].any(0)
            farthest = ((room > 0) | irregular) & ~reached
            if not farthest.any():
                return None
            while True:
                wider = share_a_bit[reached].any(0)
                if (wider == reached).all() or not (farthest & ~wider).any():
                    break
                reached, farthest = wider, farthest & ~wider
            check = source.choice(np.flatnonzero(farthest & (room == room[farthest].max())))
            matrix[check, bit] = share_a_bit[check, joined] = share_a_bit[joined, check] = True
            room[check] -= 1
    return matrix
