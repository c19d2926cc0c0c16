"""`cluster_fits.fit_slots` as one fused loop over the slots.

Inside, a slot is `rows`, float32 [width, padded symbols], and `state` is that of `assign`.
"""

import numpy as np

from diffura.inference.fused.clustering_kernel import Array, assign, kmeans, padded
from diffura.kernels.compiler import f32, inline, kernel


@inline
def _sign(value: float) -> float:
    return f32(-1) if value < 0 else f32(1)


@inline
def _fit_one(samples: Array, signs: Array, gains: Array) -> None:
    symbols, width = samples.shape
    for symbol in range(symbols):
        product = f32(0)
        for axis in range(width):
            product += samples[symbol, axis] * samples[symbols - 1, axis]
        signs[0, symbol] = _sign(product)  # (17)
        for axis in range(width):
            gains[0, axis] += signs[0, symbol] * samples[symbol, axis] / f32(symbols)  # (18)


@inline
def _centre_pairs(rows: Array, symbols: int, restarts: int, pairs: Array, state: Array) -> None:
    width, length = rows.shape
    clusters = len(pairs) + 1
    points = np.empty((width, length), np.float32)
    centres = np.empty((clusters, width), np.float32)
    weights = np.zeros((clusters + 1, length), np.float32)  # of each cluster, and of all columns
    for axis in range(width):
        real = rows[axis & ~1]
        for symbol in range(length):
            points[axis, symbol] = _sign(real[symbol]) * rows[axis, symbol]  # (26)
    for symbol in range(symbols):
        weights[clusters, symbol] = 1
    kmeans(points, weights[clusters], restarts, centres, state)
    for symbol in range(symbols):
        weights[int(state[0, symbol]), symbol] = 1

    own = int(state[0, symbols - 1])
    for axis in range(width):
        total = _sign(rows[axis & ~1, symbols - 1]) * centres[own, axis]  # (27), (33)
        for symbol in range(length):
            points[axis, symbol] = (rows[axis, symbol] + total) * f32(0.5)
    for pair in range(len(pairs)):
        kmeans(points, weights[(own + 1 + pair) % clusters], np.int64(1), pairs[pair], state)


@inline
def _is_sum(pairs: Array, pair: int) -> int:
    """Which entry of this pair is nearest to a sum of entries of the other two, (34)-(36)."""
    nearest, least = 0, f32(0)
    for choice in range(8):
        entry, left, right = choice >> 2, (choice >> 1) & 1, choice & 1
        distance = f32(0)
        for axis in range(pairs.shape[2]):
            total = pairs[pair - 1, left, axis] + pairs[pair - 2, right, axis]
            difference = pairs[pair, entry, axis] - total
            distance += difference * difference
        if choice == 0 or distance < least:
            nearest, least = entry, distance
    return nearest


@inline
def _detect_signs(rows: Array, gains: Array, signs: Array, state: Array) -> None:
    sources, width = gains.shape
    centres = np.zeros((1 << sources, width), np.float32)
    for choice in range(len(centres)):
        for source in range(sources):
            sign = f32(2 * ((choice >> (sources - 1 - source)) & 1) - 1)
            for axis in range(width):
                centres[choice, axis] += sign * gains[source, axis]
    assign(rows, centres, np.int64(0), len(centres), state)  # (28), (37)
    state[0, signs.shape[1] - 1] = len(centres) - 1  # the reference symbols are 1
    for source in range(sources):
        for symbol in range(signs.shape[1]):
            signs[source, symbol] = 2 * ((int(state[0, symbol]) >> (sources - 1 - source)) & 1) - 1


@inline
def _refit(row: Array, signs: Array, gains: Array, axis: int) -> None:
    """One sweep on one axis of the channels; `row` is what the sources leave there."""
    symbols = signs.shape[1]
    for source in range(len(gains)):
        error = f32(0)
        for symbol in range(symbols):
            error += signs[source, symbol] * row[symbol]
        error /= f32(symbols)
        gains[source, axis] += error
        for symbol in range(symbols):
            row[symbol] -= signs[source, symbol] * error


@inline
def _statistic(rows: Array, signs: Array, gains: Array, refits: int) -> float:
    """Subtracts the sources from `rows`."""
    energy, symbols = f32(0), signs.shape[1]
    for axis in range(len(rows)):
        row = rows[axis]
        for source in range(len(gains)):
            gain = gains[source, axis]
            for symbol in range(symbols):
                row[symbol] -= signs[source, symbol] * gain
        for _ in range(refits):
            _refit(row, signs, gains, axis)
        for symbol in range(symbols):
            energy += row[symbol] * row[symbol]
    return f32(2) * energy / f32(len(rows) * symbols)


@kernel
def fit_slots(
    samples: Array, sources: int, restarts: int, refits: int, wanted: Array
) -> tuple[Array, Array, Array]:
    """The signs, gains and statistics of float32 `samples` [slots, symbols, width]."""
    slots, symbols, width = samples.shape
    signs = np.ones((slots, sources, symbols), np.float32)
    gains = np.zeros((slots, sources, width), np.float32)
    statistic = np.zeros(slots, np.float32)
    rows = np.zeros((width, padded(symbols)), np.float32)
    state = np.zeros((3, padded(symbols)), np.float32)
    pairs = np.empty((3 if sources == 3 else 1, 2, width), np.float32)
    for slot in range(slots):
        if not wanted[slot]:
            continue
        for axis in range(width):
            for symbol in range(symbols):
                rows[axis, symbol] = samples[slot, symbol, axis]
        if sources == 1:
            _fit_one(samples[slot], signs[slot], gains[slot])
        elif sources > 1:
            _centre_pairs(rows, symbols, restarts, pairs, state)
            for source in range(sources):
                pair, entry = (0, source) if sources == 2 else (source, 1 - _is_sum(pairs, source))
                for axis in range(width):
                    gains[slot, source, axis] = pairs[pair, entry, axis]
            _detect_signs(rows, gains[slot], signs[slot], state)
        statistic[slot] = _statistic(rows, signs[slot], gains[slot], refits * (sources > 1))
    return signs, gains, statistic
