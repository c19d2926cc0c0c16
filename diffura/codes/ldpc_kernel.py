"""The fused twin of `LdpcDecoder`'s step. The inner loops run over words."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, fast_log, kernel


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
    """Update `edges` [checks, degree, words] and `totals` [length, words], a step a damping."""
    length, words = llr.shape
    checks, width = neighbours.shape
    limit = f32(certainty)
    posterior = np.empty((length, words), np.float32)
    signs = np.empty((width, words), np.float32)
    product = np.empty(words, np.float32)
    for step in range(len(dampings)):
        keep, gain = f32(1) - dampings[step], dampings[step] * weights[step]
        for bit in range(length):
            for word in range(words):
                posterior[bit, word] = llr[bit, word] + totals[bit, word]
                totals[bit, word] = 0
        for check in range(checks):
            degree = 0
            for word in range(words):
                product[word] = limit
            while degree < width and neighbours[check, degree] < length:
                bit = neighbours[check, degree]
                for word in range(words):
                    odds = fast_exp(posterior[bit, word] - edges[check, degree, word])
                    sign = f32(1) - f32(2) / (odds + f32(1))
                    sign = sign if abs(sign) > f32(1e-8) else f32(1e-8)  # it is divided out below
                    signs[degree, word] = sign
                    product[word] *= sign
                degree += 1
            for edge in range(degree):
                bit = neighbours[check, edge]
                for word in range(words):
                    others = min(max(product[word] / signs[edge, word], -limit), limit)
                    fresh = fast_log((f32(1) + others) / (f32(1) - others))
                    message = keep * edges[check, edge, word] + gain * fresh
                    edges[check, edge, word] = message
                    totals[bit, word] += message
