"""The fused twins of the detectors in `mimo`."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, kernel


@kernel
def antenna_step(
    y: Any, gains: Any, positions: Any, messages: Any, llr: Any, n0: float, damping: float
) -> None:
    """Update `messages` [users, bits, antennas]; `llr` goes in as the posterior, out as their sum.

    y is [2, uses, antennas] and `gains` [2, users, antennas]. A QPSK symbol is two BPSK symbols
    whose gains are a quarter turn apart.
    """
    users, bits, antennas = messages.shape
    count = bits // positions.shape[1]
    turned_re, turned_im = np.empty((2, users, count, antennas), np.float32)
    scale = f32(1 / np.sqrt(count))
    for user in range(users):
        for axis in range(count):
            for m in range(antennas):
                re, im = scale * gains[0, user, m], scale * gains[1, user, m]
                turned_re[user, axis, m] = -im if axis else re
                turned_im[user, axis, m] = re if axis else im
    left_re, left_im = y[0].copy(), y[1].copy()
    spread = np.zeros(left_re.shape, np.float32)
    signs = np.empty(messages.shape, np.float32)
    for user in range(users):
        for bit in range(bits):
            use, axis, posterior = positions[user, bit // count], bit % count, llr[user, bit]
            for m in range(antennas):
                sign = f32(1) - f32(2) / (f32(1) + fast_exp(posterior - messages[user, bit, m]))
                re, im = turned_re[user, axis, m], turned_im[user, axis, m]
                signs[user, bit, m] = sign
                left_re[use, m] -= sign * re
                left_im[use, m] -= sign * im
                spread[use, m] += (re * re + im * im) * (f32(1) - sign * sign)
    weight, floor = f32(damping), f32(n0)
    for user in range(users):
        for bit in range(bits):
            use, axis = positions[user, bit // count], bit % count
            partner, paired = bit ^ (count - 1), f32(count - 1)
            total = f32(0)
            for m in range(antennas):
                re, im = turned_re[user, axis, m], turned_im[user, axis, m]
                sign, other, energy = (
                    signs[user, bit, m],
                    signs[user, partner, m],
                    re * re + im * im,
                )
                doubt = f32(1) - sign * sign + paired * (f32(1) - other * other)
                noise = floor + max(spread[use, m] - energy * doubt, f32(0))
                fresh = (
                    f32(4) * (re * left_re[use, m] + im * left_im[use, m] + energy * sign) / noise
                )
                message = messages[user, bit, m] + weight * (fresh - messages[user, bit, m])
                messages[user, bit, m] = message
                total += message
            llr[user, bit] = total


@kernel
def lmmse_llr(members: Any, axes: Any, gram: Any, outputs: Any, signs: Any) -> Any:
    """Each bit's LLR. A use inverts its own small matrix in place, in double precision."""
    uses, width = members.shape
    llr = np.empty(len(signs), np.float32)
    local, filters = np.empty((2, width, width))
    mean, residual, pivot_row = np.empty((3, width))
    for use in range(uses):
        size = 0
        while size < width and members[use, size] >= 0:
            mean[size] = signs[members[use, size]]
            size += 1
        for i in range(size):
            residual[i] = outputs[members[use, i]]
            for j in range(size):
                local[i, j] = gram[axes[members[use, i]], axes[members[use, j]]]
                filters[i, j] = local[i, j] * (1 - mean[j] * mean[j])
                residual[i] -= local[i, j] * mean[j]
            filters[i, i] += 1
        for pivot in range(size):
            scale = 1 / filters[pivot, pivot]
            filters[pivot, pivot] = 1
            for j in range(size):
                pivot_row[j] = filters[pivot, j] * scale
            for i in range(size):
                factor = filters[i, pivot]
                filters[i, pivot] = 0
                for j in range(size):
                    filters[i, j] -= factor * pivot_row[j]
            for j in range(size):
                filters[pivot, j] = pivot_row[j]
        for i in range(size):
            restored = 0.0
            for j in range(size):
                restored += filters[i, j] * (residual[j] + local[j, i] * mean[i])
            llr[members[use, i]] = 2 * restored / max(filters[i, i], 1e-30)
    return llr
