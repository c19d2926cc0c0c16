"""The fused twin of the search in `ordered_statistics`. A row of the generator is packed bits."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.products import STRIP, multiply


@inline
def _reduce(rows: Any, order: Any, guess: Any, word: Any) -> None:
    """Eliminate in `rows` [chunks, dimension] along `order`; `word` takes the guess's pivots."""
    chunks, dimension = rows.shape
    holders, pivots, rank = np.empty(dimension, np.int32), np.empty(dimension, np.int64), 0
    for bit in order:
        chunk, shift, row = bit >> 5, np.int32(bit & 31), rank
        while row < dimension and not (rows[chunk, row] >> shift) & 1:
            row += 1
        if row == dimension:
            continue
        for c in range(chunks):
            rows[c, rank], rows[c, row] = rows[c, row], rows[c, rank]
        for r in range(dimension):
            holders[r] = -((rows[chunk, r] >> shift) & 1)
        holders[rank] = 0
        for c in range(chunks):
            pivot = rows[c, rank]
            for r in range(dimension):
                rows[c, r] ^= pivot & holders[r]
        pivots[rank] = bit
        rank += 1
        if rank == dimension:
            break
    for c in range(chunks):
        word[c] = 0
        for r in range(dimension):
            word[c] ^= rows[c, r] if guess[pivots[r]] < 0 else 0


@inline
def _best_pairs(matches: Any, dimension: int, scores: Any, pairs: Any) -> None:
    """The largest entries above the diagonal, or at its end, in descending order."""
    last = len(scores) - 1
    for place in range(last + 1):
        scores[place], pairs[place, 0], pairs[place, 1] = f32(-3e38), dimension, dimension
    for i in range(dimension, -1, -1):
        for j in range(min(i + 1, dimension), dimension + 1):
            if matches[0, i, j] > scores[last]:
                place = last
                while place and matches[0, i, j] > scores[place - 1]:
                    scores[place] = scores[place - 1]
                    pairs[place, 0], pairs[place, 1] = pairs[place - 1, 0], pairs[place - 1, 1]
                    place -= 1
                scores[place], pairs[place, 0], pairs[place, 1] = matches[0, i, j], i, j


@kernel
def search(generator: Any, llr: Any, guess: Any, order: Any, signs: Any) -> None:
    """Fill `signs` [words, kept, length]. `generator` is int32 [chunks of 32 bits, dimension]."""
    (chunks, dimension), (words, kept, length) = generator.shape, signs.shape
    width = (dimension + STRIP) // STRIP * STRIP
    flips, weighted = np.ones((1, length, width), f32), np.empty((1, length, width), f32)
    matches, start = np.empty((1, dimension + 1, width), f32), np.empty(length, f32)
    word, scores, pairs = (
        np.empty(chunks, np.int32),
        np.empty(kept, f32),
        np.empty((kept, 2), np.int64),
    )
    for index in range(words):
        rows = generator.copy()
        _reduce(rows, order[index], guess[index], word)
        for bit in range(length):
            chunk, mask = bit >> 5, np.int32(1 << (bit & 31))
            start[bit] = f32(-1) if word[chunk] & mask else f32(1)
            agreement = start[bit] * llr[index, bit]
            for r in range(dimension):
                flips[0, bit, r] = f32(-1) if np.int32(rows[chunk, r] & mask) else f32(1)
            for r in range(width):
                weighted[0, bit, r] = agreement * flips[0, bit, r]
        multiply(weighted, flips, matches, length, True)
        _best_pairs(matches, dimension, scores, pairs)
        for place in range(kept):
            i, j = pairs[place, 0], pairs[place, 1]
            for bit in range(length):
                signs[index, place, bit] = start[bit] * flips[0, bit, i] * flips[0, bit, j]
