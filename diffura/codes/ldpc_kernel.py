"""The fused twin of `LdpcDecoder`'s step, with a word in each vector lane."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_log, inline, kernel
from diffura.kernels.vectors import LANES, exp, load, splat, store


@inline
def _vectors(count: int) -> Any:
    """Room for `count` vectors that do not straddle cache lines, flat."""
    buffer = np.empty((count + 1) * LANES, np.float32)
    return buffer[-(np.int64(buffer.ctypes.data) // 4) % LANES :]


@inline
def _read(array: Any, start: int, block: Any) -> None:
    """Copy a vector of words from each row of `array`. Lanes past the last word get zeros."""
    rows, words = array.shape
    for row in range(rows):
        if start + LANES <= words:
            store(block, (row * LANES,), load(array, (row, start)))
        else:
            store(block, (row * LANES,), splat(0))
            for lane in range(words - start):
                block[row * LANES + lane] = array[row, start + lane]


@inline
def _write(block: Any, start: int, array: Any) -> None:
    """The inverse of `_read`."""
    rows, words = array.shape
    for row in range(rows):
        if start + LANES <= words:
            store(array, (row, start), load(block, (row * LANES,)))
        else:
            for lane in range(words - start):
                array[row, start + lane] = block[row * LANES + lane]


@kernel
def propagate(
    neighbours: Any,
    llr: Any,
    edges: Any,
    totals: Any,
    dampings: Any,
    weights: Any,
    certainty: float,
) -> None:
    """Update `edges` [checks, degree, words] and `totals` [length, words], a step a damping.

    A vector of words takes all the steps while it is in the cache. Each pass over the edges is a
    short loop of independent work, which the CPU overlaps.
    """
    (length, words), (checks, width) = llr.shape, neighbours.shape
    slots, bits = np.empty(checks * width, np.int64), np.empty(checks * width, np.int64)
    ends, count = np.empty(checks, np.int64), 0
    for check in range(checks):
        for edge in range(width):
            if neighbours[check, edge] < length:
                slots[count] = (check * width + edge) * LANES
                bits[count] = neighbours[check, edge] * LANES
                count += 1
        ends[check] = count * LANES
    channel, sums, posterior = _vectors(length), _vectors(length), _vectors(length)
    messages, signs, others = _vectors(checks * width), _vectors(count), _vectors(count)
    flat = edges.reshape(checks * width, words)
    for start in range(0, words, LANES):
        _read(llr, start, channel)
        _read(totals, start, sums)
        _read(flat, start, messages)
        for step in range(len(dampings)):
            keep, gain = f32(1) - dampings[step], dampings[step] * weights[step]
            for at in range(0, length * LANES, LANES):
                store(posterior, (at,), load(channel, (at,)) + load(sums, (at,)))
                store(sums, (at,), splat(0))
            for edge in range(count):
                odds = exp(load(posterior, (bits[edge],)) - load(messages, (slots[edge],)))
                store(signs, (edge * LANES,), (odds - 1) / (odds + 1))
            first = 0
            for end in ends:
                before, after = splat(certainty), splat(1)
                for at in range(first, end, LANES):
                    store(others, (at,), before)
                    before *= load(signs, (at,))
                for at in range(end - LANES, first - LANES, -LANES):
                    product = load(others, (at,)) * after
                    store(others, (at,), (1 + product) / (1 - product))
                    after *= load(signs, (at,))
                first = end
            for at in range(count * LANES):  # no indirection here, so LLVM vectorises it
                others[at] = fast_log(others[at])
            for edge in range(count):
                fresh, slot, bit = load(others, (edge * LANES,)), slots[edge], bits[edge]
                message = keep * load(messages, (slot,)) + gain * fresh
                store(messages, (slot,), message)
                store(sums, (bit,), load(sums, (bit,)) + message)
        _write(sums, start, totals)
        _write(messages, start, flat)
