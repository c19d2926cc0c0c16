"""`edges.add_messages` and `edges.correlate` as loops that skip the missing edges."""

import numpy as np

from diffura.kernels.compiler import f32, kernel

Array = np.ndarray


@kernel
def add_messages(rows: Array, signs: Array, gains: Array, edges: Array) -> None:
    """Changes `rows`."""
    _, symbols, width = rows.shape
    term, flat = np.empty(symbols * width, np.float32), rows.reshape(len(rows), symbols * width)
    for message in range(len(edges)):
        if edges[message, -1] < 0:
            continue
        for symbol in range(symbols):
            for axis in range(width):
                term[symbol * width + axis] = signs[message, symbol] * gains[message, axis]
        for edge in edges[message]:
            if edge >= 0:
                row = flat[edge]
                for index in range(len(term)):
                    row[index] += term[index]


@kernel
def correlate(rows: Array, signs: Array, edges: Array) -> Array:
    """float32 [messages, highest degree, width]."""
    _, symbols, width = rows.shape
    estimates = np.zeros((len(edges), edges.shape[1], width), np.float32)
    for message in range(len(edges)):
        for place in range(edges.shape[1]):
            if edges[message, place] >= 0:
                row = rows[edges[message, place]]
                for axis in range(width):
                    total = f32(0)
                    for symbol in range(symbols):
                        total += signs[message, symbol] * row[symbol, axis]
                    estimates[message, place, axis] = total / f32(symbols)
    return estimates
