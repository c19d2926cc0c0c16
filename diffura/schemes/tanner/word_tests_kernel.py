"""`word_tests` as loops over the words, whose rounding does not depend on the batch."""

import numpy as np

from diffura.kernels.compiler import f32, kernel
from diffura.parameters.responses_kernel import shift
from diffura.schemes.tanner.word_tests import LEAST_DOUBT

Array = np.ndarray


@kernel
def echoes(rows: Array, signs: Array, gains: Array, edges: Array) -> tuple[Array, Array]:
    """float32 [words, highest degree] and [words]."""
    _, symbols, width = rows.shape
    echo, margin = np.zeros(edges.shape, np.float32), np.zeros(len(edges), np.float32)
    shown, combined = np.empty(symbols, np.float32), np.empty(symbols, np.float32)
    for word in range(len(edges)):
        if edges[word, -1] < 0:
            continue
        gain, power, weights = gains[word], f32(1e-6), f32(0)
        for axis in range(width):
            power += gain[axis] * gain[axis]
        combined.fill(0)
        for place, edge in enumerate(edges[word]):
            if edge < 0:
                continue
            row, mean, doubt = rows[edge], f32(0), f32(0)
            for symbol in range(symbols):
                total = f32(0)
                for axis in range(width):
                    total += row[symbol, axis] * gain[axis]
                shown[symbol] = total * signs[word, symbol] / power
                mean += shown[symbol] / f32(symbols)
            for symbol in range(symbols):
                doubt += (shown[symbol] - mean) * (shown[symbol] - mean)
            weight = f32(1) / (doubt / f32(symbols) + f32(LEAST_DOUBT))
            echo[word, place], weights = mean, weights + weight
            for symbol in range(symbols):
                combined[symbol] += weight * shown[symbol]
        least = combined[0]
        for symbol in range(symbols):
            least = min(least, combined[symbol])
        margin[word] = least / weights
    return echo, margin


@kernel
def shifts(first: Array, second: Array, statistics: Array) -> Array:
    """`Response.arrays()` and [words, inputs] -> float32 [words, outputs]."""
    outputs = np.empty((len(statistics), second.shape[1]), np.float32)
    for word in range(len(statistics)):
        for index, value in enumerate(shift(first, second, statistics[word])):
            outputs[word, index] = value
    return outputs
