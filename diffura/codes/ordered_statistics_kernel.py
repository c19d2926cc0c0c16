"""The fused twin of the search in `ordered_statistics`. The generator's rows are packed bits."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, kernel
from diffura.kernels.products import STRIP, multiply
from diffura.kernels.vectors import LANES, aligned_zeros, first_lane, lane_max, load, padded, store


def search(generator: Any, llr: Any, guess: Any, signs: Any) -> None:
    """Fill `signs` [words, kept, length]. `generator` is bool [dimension, length]."""
    (dimension, length), kept = generator.shape, signs.shape[1]
    # A size's bits order as it does. NumPy sorts whole numbers far faster than it sorts places.
    keys = (~np.abs(guess).view(np.int32)).astype(np.int64) << 32 | np.arange(length)
    order = np.sort(keys) & 0xFFFFFFFF
    width = padded(dimension + 1, STRIP)
    bits = np.zeros((width, padded(length, 32)), bool)  # the rows past the last flip nothing
    bits[:dimension, :length] = generator
    packed = np.packbits(bits, 1, bitorder="little").view("<i4").T.copy()
    holders, pivots = np.empty((2, width), np.int32)
    whole = (np.empty_like(packed), holders, pivots, np.empty((kept, 2), np.int32))
    matches = aligned_zeros(width // STRIP, dimension + 1, STRIP)
    start, scores = np.empty((2, max(length, kept)), f32)
    real = (aligned_zeros(1, length, width), aligned_zeros(1, length, STRIP), matches)
    _search(packed, llr, guess, order, signs, *whole, *real, start, scores)


@kernel
def _reduce(rows: Any, dimension: int, order: Any, holders: Any, pivots: Any) -> None:
    """Eliminate in `rows` [chunks of 32 bits, width], with the first `pivots` that `order` has."""
    (chunks, width), rank = rows.shape, 0
    for index in range(len(order)):
        bit, row = order[index], rank
        chunk, mask = bit >> 5, np.int32(1 << (bit & 31))
        while row < dimension and not rows[chunk, row] & mask:
            row += 1
        if row < dimension:
            for c in range(chunks):
                rows[c, rank], rows[c, row] = rows[c, row], rows[c, rank]
            for r in range(width):
                holders[r] = -1 if np.int32(rows[chunk, r] & mask) else 0
            holders[rank] = 0
            for c in range(chunks):
                pivot = rows[c, rank]
                for r in range(width):
                    rows[c, r] ^= pivot & holders[r]
            pivots[rank] = bit
            rank += 1


@kernel
def _best_pairs(matches: Any, scores: Any, pairs: Any) -> None:
    """The largest `matches` above the diagonal or at its end, in descending order."""
    last, dimension = len(pairs) - 1, matches.shape[1] - 1
    for place in range(last + 1):
        scores[place], pairs[place, 0], pairs[place, 1] = f32(-3e38), dimension, dimension
    for i in range(dimension, -1, -1):
        for first in range(i - i % LANES, dimension + 1, LANES):
            if (
                first_lane(lane_max(load(matches, (first // STRIP, i, first % STRIP))))
                <= scores[last]
            ):
                continue
            for j in range(first, first + LANES):
                match = matches[j // STRIP, i, j % STRIP]
                if (i < j < dimension or j == dimension) and match > scores[last]:
                    place = last
                    while place and match > scores[place - 1]:
                        scores[place] = scores[place - 1]
                        pairs[place, 0], pairs[place, 1] = pairs[place - 1, 0], pairs[place - 1, 1]
                        place -= 1
                    scores[place], pairs[place, 0], pairs[place, 1] = match, i, j


@kernel
def _search(
    packed: Any,
    llr: Any,
    guess: Any,
    order: Any,
    signs: Any,
    rows: Any,
    holders: Any,
    pivots: Any,
    pairs: Any,
    flips: Any,
    weighted: Any,
    matches: Any,
    start: Any,
    scores: Any,
) -> None:
    """The arrays after `signs` are room to work in. `matches` is cut into strips."""
    (chunks, width), (words, kept, length) = packed.shape, signs.shape
    dimension = matches.shape[1] - 1
    for index in range(words):
        for chunk in range(chunks):
            for r in range(width):
                rows[chunk, r] = packed[chunk, r]
        _reduce(rows, dimension, order[index], holders, pivots)
        word = 0
        for bit in range(length):
            chunk, mask = bit >> 5, np.int32(1 << (bit & 31))
            if mask == 1:
                word = 0
                for r in range(dimension):
                    word ^= rows[chunk, r] * (guess[index, pivots[r]] < 0)
            start[bit] = f32(-1) if word & mask else f32(1)
            for r in range(width):
                flips[0, bit, r] = f32(-1) if np.int32(rows[chunk, r] & mask) else f32(1)
        for strip in range(len(matches)):  # the product is symmetric, so its upper part will do
            for bit in range(length):
                weight = start[bit] * llr[index, bit]
                for r in range(0, STRIP, LANES):
                    store(weighted, (0, bit, r), weight * load(flips, (0, bit, strip * STRIP + r)))
            height = min((strip + 1) * STRIP, dimension + 1)
            out = matches[strip, :height].reshape(1, height, STRIP)
            multiply(flips, weighted, out, length, length > 0)
        _best_pairs(matches, scores, pairs)
        for place in range(kept):
            i, j = pairs[place, 0], pairs[place, 1]
            for bit in range(length):
                signs[index, place, bit] = start[bit] * flips[0, bit, i] * flips[0, bit, j]
