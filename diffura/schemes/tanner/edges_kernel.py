"""`edges.add_words` and `edges.correlate` as loops that skip the missing edges."""

import numpy as np

from diffura.kernels.compiler import f32, kernel

Array = np.ndarray


@kernel
def add_words(rows: Array, signs: Array, gains: Array, edges: Array) -> None:
    """Changes `rows`."""
    _, symbols, width = rows.shape
    term, flat = np.empty(symbols * width, np.float32), rows.reshape(len(rows), symbols * width)
    for word in range(len(edges)):
        if edges[word, -1] < 0:
            continue
        for symbol in range(symbols):
            for axis in range(width):
                term[symbol * width + axis] = signs[word, symbol] * gains[word, axis]
        for edge in edges[word]:
            if edge >= 0:
                row = flat[edge]
                for index in range(len(term)):
                    row[index] += term[index]


@kernel
def correlate(rows: Array, signs: Array, edges: Array) -> Array:
    """float32 [words, highest degree, width]."""
    _, symbols, width = rows.shape
    estimates = np.zeros((len(edges), edges.shape[1], width), np.float32)
    for word in range(len(edges)):
        for place in range(edges.shape[1]):
            if edges[word, place] >= 0:
                row = rows[edges[word, place]]
                for axis in range(width):
                    total = f32(0)
                    for symbol in range(symbols):
                        total += signs[word, symbol] * row[symbol, axis]
                    estimates[word, place, axis] = total / f32(symbols)
    return estimates
