"""`SymbolBP.forward`, fused. The last axis of every message runs over the checks."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, fast_log, kernel

FLOOR = 1e-6  #: the least probability in a message; the transforms round off smaller ones


@kernel
def propagate(beliefs: Any, code: Any, iterations: int, weight: float, out: Any) -> None:
    """Log-probabilities [words, length, q] -> the extrinsic ones in `out`, but for a constant."""
    exp, log, log_distances, log_multipliers, dimension = code
    _, length, size = beliefs.shape
    checks, edges = length - dimension, (length - dimension) * dimension
    order, products = np.empty(length, np.int64), np.empty(length, np.int64)
    scaled, peaks = np.empty((size, edges), np.int64), np.empty(length, np.float32)
    messages, spectra = np.empty((size, edges), np.float32), np.empty((size, edges), np.float32)
    replies, others = np.empty((size, edges), np.float32), np.empty((size, checks), np.float32)
    onwards, peak = np.empty((size, checks), np.float32), np.empty(edges, np.float32)
    total = np.empty(edges, np.float32)
    for word in range(len(beliefs)):
        belief, extrinsic = beliefs[word], out[word]
        for j in range(length):
            peaks[j], place = belief[j, 0], j
            for value in range(size):
                peaks[j] = max(peaks[j], belief[j, value])
            while place > 0 and peaks[order[place - 1]] < peaks[j]:
                order[place], place = order[place - 1], place - 1
            order[place] = j
        for j in range(length):  # as in ReedSolomon.generator
            products[j] = log_multipliers[j]
            for check in range(checks):
                products[j] += log_distances[j, order[dimension + check]]
        for edge in range(edges):
            i, j = order[edge // checks], order[dimension + edge % checks]
            gain = (products[i] - products[j] - log_distances[i, j]) % (size - 1)
            for value in range(size):
                scaled[value, edge], messages[value, edge] = (
                    exp[gain + log[value]],
                    belief[i, value],
                )
        for value in range(size):
            for check in range(checks):
                others[value, check] = fast_exp(belief[order[dimension + check], value])
        _transform(others)
        for _ in range(iterations):
            _softmax(messages, peak, total)
            for value in range(size):
                for edge in range(edges):
                    spectra[scaled[value, edge], edge] = messages[value, edge]
            _transform(spectra)
            for value in range(size):
                for check in range(checks):
                    before, after = others[value, check], f32(1)
                    for edge in range(check, edges, checks):
                        replies[value, edge], before = before, before * spectra[value, edge]
                    for edge in range(edges - checks + check, -1, -checks):
                        replies[value, edge] *= after
                        after *= spectra[value, edge]
                    onwards[value, check] = after
            _log_inverse(replies)
            for i in range(dimension):
                for value in range(size):
                    summed = f32(0)
                    for edge in range(i * checks, (i + 1) * checks):
                        messages[value, edge] = f32(weight) * replies[scaled[value, edge], edge]
                        summed += messages[value, edge]
                    extrinsic[order[i], value] = summed
                    summed += belief[order[i], value]
                    for edge in range(i * checks, (i + 1) * checks):
                        messages[value, edge] = summed - messages[value, edge]
        _log_inverse(onwards)
        for check in range(checks):
            for value in range(size):
                extrinsic[order[dimension + check], value] = onwards[value, check]


@kernel
def _softmax(x: Any, peak: Any, total: Any) -> None:
    for k in range(len(peak)):
        peak[k], total[k] = x[0, k], 0
    for value in range(len(x)):
        for k in range(len(peak)):
            peak[k] = max(peak[k], x[value, k])
    for value in range(len(x)):
        for k in range(len(peak)):
            x[value, k] = fast_exp(x[value, k] - peak[k])
            total[k] += x[value, k]
    for value in range(len(x)):
        for k in range(len(peak)):
            x[value, k] /= total[k]


@kernel
def _transform(x: Any) -> None:
    """The Walsh-Hadamard transform of the first axis, in place."""
    flat, span = x.reshape(-1), x.shape[1]
    while span < len(flat):
        for start in range(0, len(flat), 2 * span):
            low, high = flat[start : start + span], flat[start + span : start + 2 * span]
            for k in range(len(low)):
                low[k], high[k] = low[k] + high[k], low[k] - high[k]
        span *= 2


@kernel
def _log_inverse(x: Any) -> None:
    _transform(x)
    flat, scale = x.reshape(-1), f32(1 / len(x))
    for k in range(len(flat)):
        flat[k] = fast_log(max(flat[k] * scale, f32(FLOOR)))
