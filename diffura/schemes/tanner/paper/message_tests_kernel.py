"""`message_tests` as loops over the messages, whose rounding does not depend on the batch."""

import numpy as np

from diffura.kernels.compiler import f32, kernel
from diffura.parameters.responses_kernel import shift

Array = np.ndarray


@kernel
def echoes(
    least_doubt: float, rows: Array, signs: Array, gains: Array, edges: Array
) -> tuple[Array, Array]:
    """float32 [messages, highest degree] and [messages]."""
    _, symbols, width = rows.shape
    echo, margin = np.zeros(edges.shape, np.float32), np.zeros(len(edges), np.float32)
    shown, combined = np.empty(symbols, np.float32), np.empty(symbols, np.float32)
    for message in range(len(edges)):
        if edges[message, -1] < 0:
            continue
        gain, power, weights = gains[message], f32(1e-6), f32(0)
        for axis in range(width):
            power += gain[axis] * gain[axis]
        combined.fill(0)
        for place, edge in enumerate(edges[message]):
            if edge < 0:
                continue
            row, mean, doubt = rows[edge], f32(0), f32(0)
            for symbol in range(symbols):
                total = f32(0)
                for axis in range(width):
                    total += row[symbol, axis] * gain[axis]
                shown[symbol] = total * signs[message, symbol] / power
                mean += shown[symbol] / f32(symbols)
            for symbol in range(symbols):
                doubt += (shown[symbol] - mean) * (shown[symbol] - mean)
            weight = f32(1) / (doubt / f32(symbols) + f32(least_doubt))
            echo[message, place], weights = mean, weights + weight
            for symbol in range(symbols):
                combined[symbol] += weight * shown[symbol]
        least = combined[0]
        for symbol in range(symbols):
            least = min(least, combined[symbol])
        margin[message] = least / weights
    return echo, margin


@kernel
def shifts(first: Array, second: Array, statistics: Array) -> Array:
    """`Response.arrays()` and [messages, inputs] -> float32 [messages, outputs]."""
    outputs = np.empty((len(statistics), second.shape[1]), np.float32)
    for message in range(len(statistics)):
        for index, value in enumerate(shift(first, second, statistics[message])):
            outputs[message, index] = value
    return outputs
