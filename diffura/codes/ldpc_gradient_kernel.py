"""The fused gradient of `ldpc_decoder.check_step`. The inner loops run over words."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, fast_log, kernel


@kernel
def check_step_gradient(
    neighbours: Any,
    posterior: Any,
    edges: Any,
    to_new_edges: Any,
    to_totals: Any,
    damping: float,
    weight: float,
    certainty: float,
) -> tuple[Any, Any, Any, Any]:
    """The gradients of `posterior`, `edges`, `damping` and `weight`, from those of the outputs.

    A message is the product of the signs before its edge and of those after it. Both running
    products are differentiated as they stand, so an erased bit needs no division.
    """
    length, words = posterior.shape
    checks, width = neighbours.shape
    limit, mix, gain = f32(certainty), f32(damping), f32(weight)
    to_posterior, to_edges = np.zeros_like(posterior), np.zeros_like(edges)
    to_damping, to_weight = np.zeros(1, np.float32), np.zeros(1, np.float32)
    signs = np.empty((width, words), np.float32)
    to_others = np.empty((width, words), np.float32)
    before = np.ones((width + 1, words), np.float32)
    after = np.empty((width + 1, words), np.float32)
    to_after = np.zeros((width + 1, words), np.float32)
    to_before = np.empty(words, np.float32)
    for check in range(checks):
        degree = 0
        while degree < width and neighbours[check, degree] < length:
            bit = neighbours[check, degree]
            for word in range(words):
                odds = fast_exp(posterior[bit, word] - edges[check, degree, word])
                signs[degree, word] = f32(1) - f32(2) / (odds + f32(1))
            for word in range(words):
                before[degree + 1, word] = before[degree, word] * signs[degree, word]
            degree += 1
        for word in range(words):
            after[degree, word], to_before[word] = 1, 0
        for edge in range(degree - 1, -1, -1):
            for word in range(words):
                after[edge, word] = after[edge + 1, word] * signs[edge, word]
        for edge in range(degree):
            bit = neighbours[check, edge]
            with_fresh, with_old = f32(0), f32(0)
            for word in range(words):
                incoming = to_new_edges[check, edge, word] + to_totals[bit, word]
                others = limit * before[edge, word] * after[edge + 1, word]
                plus, minus = f32(1) + others, f32(1) - others
                with_fresh += incoming * fast_log(plus / minus)
                with_old += incoming * edges[check, edge, word]
                to_others[edge, word] = incoming * (f32(2) * mix * gain * limit) / (plus * minus)
                to_edges[check, edge, word] = (f32(1) - mix) * incoming
            for word in range(words):
                to_after[edge + 1, word] = (
                    to_after[edge, word] * signs[edge, word]
                    + to_others[edge, word] * before[edge, word]
                )
            to_damping[0] += gain * with_fresh - with_old
            to_weight[0] += mix * with_fresh
        for edge in range(degree - 1, -1, -1):
            bit = neighbours[check, edge]
            for word in range(words):
                sign, later = signs[edge, word], after[edge + 1, word]
                to_sign = to_after[edge, word] * later + to_before[word] * before[edge, word]
                to_before[word] = to_before[word] * sign + to_others[edge, word] * later
                to_message = f32(0.5) * to_sign * (f32(1) - sign * sign)
                to_posterior[bit, word] += to_message
                to_edges[check, edge, word] -= to_message
    return to_posterior, to_edges, to_damping, to_weight
