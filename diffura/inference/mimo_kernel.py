"""The fused twins of the detectors in `mimo`, each on one frame."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, kernel


@kernel
def _cancel(positions: Any, y: Any, axes: Any, messages: Any, posterior: Any) -> Any:
    """Each message's soft sign, y without the soft symbols, and the variance of those."""
    users, bits, antennas = messages.shape
    count = axes.shape[1]
    left_re, left_im = y[:, 0].copy(), y[:, 1].copy()
    spread = np.zeros(left_re.shape, np.float32)
    signs = np.empty(messages.shape, np.float32)
    for user in range(users):
        for bit in range(bits):
            use, axis, total = positions[user, bit // count], bit % count, posterior[user, bit]
            for m in range(antennas):
                sign = f32(1) - f32(2) / (f32(1) + fast_exp(total - messages[user, bit, m]))
                re, im = axes[user, axis, 0, m], axes[user, axis, 1, m]
                signs[user, bit, m] = sign
                left_re[use, m] -= sign * re
                left_im[use, m] -= sign * im
                spread[use, m] += (re * re + im * im) * (f32(1) - sign * sign)
    return signs, left_re, left_im, spread


@kernel
def antenna_step(
    positions: Any, y: Any, n0: Any, axes: Any, messages: Any, llr: Any, damping: float
) -> None:
    """Update `messages`; `llr` goes in as the posterior, and comes out as their sum."""
    users, bits, antennas = messages.shape
    count, weight = axes.shape[1], f32(damping)
    signs, left_re, left_im, spread = _cancel(positions, y, axes, messages, llr)
    for user in range(users):
        for bit in range(bits):
            use, axis = positions[user, bit // count], bit % count
            partner, paired = bit ^ (count - 1), f32(count - 1)
            total = f32(0)
            for m in range(antennas):
                re, im = axes[user, axis, 0, m], axes[user, axis, 1, m]
                sign, other = signs[user, bit, m], signs[user, partner, m]
                energy = re * re + im * im
                doubt = f32(1) - sign * sign + paired * (f32(1) - other * other)
                noise = n0 + max(spread[use, m] - energy * doubt, f32(0))
                matched = re * left_re[use, m] + im * left_im[use, m] + energy * sign
                old = messages[user, bit, m]
                message = old + weight * (f32(4) * matched / noise - old)
                messages[user, bit, m] = message
                total += message
            llr[user, bit] = total


@kernel
def antenna_step_gradient(
    positions: Any,
    y: Any,
    n0: Any,
    axes: Any,
    messages: Any,
    posterior: Any,
    to_y: Any,
    to_n0: Any,
    to_axes: Any,
    to_messages: Any,
    to_posterior: Any,
    damping: float,
) -> float:
    """Fill the `to_` arrays with the gradients of the inputs, and return that of `damping`.

    `to_messages` comes in as the gradient of the new messages, and the others as zeros.
    """
    users, bits, antennas = messages.shape
    count, weight, to_damping = axes.shape[1], f32(damping), 0.0
    signs, left_re, left_im, spread = _cancel(positions, y, axes, messages, posterior)
    to_spread = np.zeros_like(spread)
    to_matched, to_others = np.empty_like(signs), np.empty_like(signs)
    for user in range(users):  # back through the second loop of `antenna_step`
        for bit in range(bits):
            use, axis = positions[user, bit // count], bit % count
            partner, paired = bit ^ (count - 1), f32(count - 1)
            change, to_floor = f32(0), f32(0)
            for m in range(antennas):
                re, im = axes[user, axis, 0, m], axes[user, axis, 1, m]
                sign, other = signs[user, bit, m], signs[user, partner, m]
                energy, incoming = re * re + im * im, to_messages[user, bit, m]
                doubt = f32(1) - sign * sign + paired * (f32(1) - other * other)
                others = spread[use, m] - energy * doubt
                inverse = f32(1) / (n0 + max(others, f32(0)))
                matched = re * left_re[use, m] + im * left_im[use, m] + energy * sign
                fresh = f32(4) * matched * inverse
                to_noise = -weight * incoming * fresh * inverse
                change += incoming * (fresh - messages[user, bit, m])
                to_floor += to_noise
                to_matched[user, bit, m] = f32(4) * weight * incoming * inverse
                to_others[user, bit, m] = to_noise if others > f32(0) else f32(0)
            for m in range(antennas):
                to_y[use, 0, m] += to_matched[user, bit, m] * axes[user, axis, 0, m]
                to_y[use, 1, m] += to_matched[user, bit, m] * axes[user, axis, 1, m]
                to_spread[use, m] += to_others[user, bit, m]
            to_damping += change
            to_n0[0] += to_floor
    to_re, to_im = np.zeros((users, count, antennas), f32), np.zeros((users, count, antennas), f32)
    for user in range(users):  # back through `_cancel`
        for bit in range(bits):
            use, axis = positions[user, bit // count], bit % count
            partner, paired = bit ^ (count - 1), f32(count - 1)
            total = f32(0)
            for m in range(antennas):
                re, im = axes[user, axis, 0, m], axes[user, axis, 1, m]
                sign, direct = signs[user, bit, m], to_matched[user, bit, m]
                energy, doubt = re * re + im * im, f32(1) - sign * sign
                own = to_others[user, bit, m] + paired * to_others[user, partner, m]
                to_variance = to_spread[use, m] - own
                to_energy = f32(2) * (direct * sign + to_variance * doubt)
                to_left_re, to_left_im = to_y[use, 0, m], to_y[use, 1, m]
                to_re[user, axis, m] += (
                    direct * left_re[use, m] - sign * to_left_re + to_energy * re
                )
                to_im[user, axis, m] += (
                    direct * left_im[use, m] - sign * to_left_im + to_energy * im
                )
                to_sign = energy * (direct - f32(2) * sign * to_variance)
                to_llr = f32(0.5) * doubt * (to_sign - re * to_left_re - im * to_left_im)
                to_messages[user, bit, m] = (f32(1) - weight) * to_messages[user, bit, m] - to_llr
                total += to_llr
            to_posterior[user, bit] = total
    for user in range(users):
        for axis in range(count):
            for m in range(antennas):
                to_axes[user, axis, 0, m] = to_re[user, axis, m]
                to_axes[user, axis, 1, m] = to_im[user, axis, m]
    return to_damping


@kernel
def lmmse_llr(axes: Any, members: Any, gram: Any, outputs: Any, signs: Any, llr: Any) -> None:
    """Write each bit's LLR. A use inverts its own small matrix in place, in double precision."""
    uses, width = members.shape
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
