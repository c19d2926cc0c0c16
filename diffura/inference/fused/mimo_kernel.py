"""The fused twins of the detectors in `mimo`, each on one frame. Antennas fill the vector lanes."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import (
    LANES,
    exp,
    first_lane,
    lane_sum,
    load,
    maximum,
    splat,
    store,
    where_negative,
)


@inline
def _add(array: Any, index: Any, vector: Any) -> None:
    store(array, index, load(array, index) + vector)


@kernel
def _cancel(positions: Any, y: Any, axes: Any, messages: Any, posterior: Any) -> tuple[Any, Any]:
    """Each message's soft sign, and what the soft symbols leave at the busy uses.

    That is [uses, 3, antennas]: the real and imaginary parts of y, and the symbols' variance.
    """
    (users, bits, antennas), shift = messages.shape, axes.shape[1] - 1
    signs, left = np.empty(messages.shape, np.float32), np.empty((len(y), 3, antennas), np.float32)
    busy = np.zeros(len(y), np.bool_)
    for user in range(users):
        for bit in range(bits):
            use, axis, total = positions[user, bit >> shift], bit & shift, posterior[user, bit]
            if not busy[use]:
                busy[use] = True
                for m in range(0, antennas, LANES):
                    store(left, (use, 0, m), load(y, (use, 0, m)))
                    store(left, (use, 1, m), load(y, (use, 1, m)))
                    store(left, (use, 2, m), splat(0))
            for m in range(0, antennas, LANES):
                sign = 1 - 2 / (1 + exp(total - load(messages, (user, bit, m))))
                re, im = load(axes, (user, axis, 0, m)), load(axes, (user, axis, 1, m))
                store(signs, (user, bit, m), sign)
                store(left, (use, 0, m), load(left, (use, 0, m)) - sign * re)
                store(left, (use, 1, m), load(left, (use, 1, m)) - sign * im)
                _add(left, (use, 2, m), (re * re + im * im) * (1 - sign * sign))
    return signs, left


@inline
def _observe(signs: Any, left: Any, axes: Any, user: int, bit: int, use: int, m: int) -> Any:
    """A bit's matched filter without the other symbols, and the variance that those add."""
    shift = axes.shape[1] - 1
    re, im = load(axes, (user, bit & shift, 0, m)), load(axes, (user, bit & shift, 1, m))
    sign, other = load(signs, (user, bit, m)), load(signs, (user, bit ^ shift, m))
    energy, doubt = re * re + im * im, 1 - sign * sign + f32(shift) * (1 - other * other)
    matched = re * load(left, (use, 0, m)) + im * load(left, (use, 1, m)) + energy * sign
    return matched, load(left, (use, 2, m)) - energy * doubt


@kernel
def antenna_step(
    positions: Any, y: Any, n0: Any, axes: Any, messages: Any, llr: Any, damping: float
) -> None:
    """Update `messages`; `llr` goes in as the posterior, and comes out as their sum."""
    (users, bits, antennas), shift = messages.shape, axes.shape[1] - 1
    signs, left = _cancel(positions, y, axes, messages, llr)
    for user in range(users):
        for bit in range(bits):
            use, total = positions[user, bit >> shift], splat(0)
            for m in range(0, antennas, LANES):
                matched, others = _observe(signs, left, axes, user, bit, use, m)
                fresh = 4 * matched / (n0 + maximum(others, splat(0)))
                old = load(messages, (user, bit, m))
                message = old + f32(damping) * (fresh - old)
                store(messages, (user, bit, m), message)
                total += message
            llr[user, bit] = first_lane(lane_sum(total))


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
    (users, bits, antennas), shift = messages.shape, axes.shape[1] - 1
    signs, left = _cancel(positions, y, axes, messages, posterior)
    to_spread = np.zeros((len(y), antennas), np.float32)
    to_matched, to_others = np.empty_like(signs), np.empty_like(signs)
    weight, to_damping, to_floor = f32(damping), splat(0), splat(0)
    for user in range(users):  # back through `antenna_step`
        for bit in range(bits):
            use, axis = positions[user, bit >> shift], bit & shift
            for m in range(0, antennas, LANES):
                matched, others = _observe(signs, left, axes, user, bit, use, m)
                inverse = 1 / (n0 + maximum(others, splat(0)))
                fresh, incoming = 4 * matched * inverse, load(to_messages, (user, bit, m))
                to_damping += incoming * (fresh - load(messages, (user, bit, m)))
                direct = 4 * weight * incoming * inverse
                to_noise = 0 - direct * matched * inverse
                to_floor += to_noise
                to_noise = where_negative(others, splat(0), to_noise)
                store(to_matched, (user, bit, m), direct)
                store(to_others, (user, bit, m), to_noise)
                _add(to_y, (use, 0, m), direct * load(axes, (user, axis, 0, m)))
                _add(to_y, (use, 1, m), direct * load(axes, (user, axis, 1, m)))
                _add(to_spread, (use, m), to_noise)
    for user in range(users):  # back through `_observe` and `_cancel`
        for bit in range(bits):
            use, axis, total = positions[user, bit >> shift], bit & shift, splat(0)
            for m in range(0, antennas, LANES):
                sign, direct = load(signs, (user, bit, m)), load(to_matched, (user, bit, m))
                paired = f32(shift) * load(to_others, (user, bit ^ shift, m))
                to_variance = load(to_spread, (use, m)) - load(to_others, (user, bit, m)) - paired
                doubt, to_sign = 1 - sign * sign, splat(0)
                to_energy = direct * sign + to_variance * doubt
                for part in range(2):
                    gain, to_left = load(axes, (user, axis, part, m)), load(to_y, (use, part, m))
                    to_gain = direct * load(left, (use, part, m)) - sign * to_left
                    _add(to_axes, (user, axis, part, m), to_gain + 2 * to_energy * gain)
                    to_sign += gain * (gain * (direct - 2 * sign * to_variance) - to_left)
                to_llr = f32(0.5) * doubt * to_sign
                kept = (f32(1) - weight) * load(to_messages, (user, bit, m))
                store(to_messages, (user, bit, m), kept - to_llr)
                total += to_llr
            to_posterior[user, bit] = first_lane(lane_sum(total))
    to_n0[0] = first_lane(lane_sum(to_floor))
    return first_lane(lane_sum(to_damping))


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
