"""The fused twins of `mimo.sparse_symbols`, on one frame. Rows are whole vectors of real pairs."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import inline, kernel
from diffura.kernels.vectors import LANES, first_lane, lane_sum, load, splat, store


@inline
def _times_i(row: Any, out: Any) -> None:
    for m in range(0, len(row), 2):
        out[m], out[m + 1] = -row[m + 1], row[m]


@kernel
def superpose(positions: Any, symbols: Any, gains: Any, out: Any) -> None:
    """Add each user's symbols times its gains to `out` [uses, width]."""
    width = gains.shape[1]
    turned = np.empty(width, np.float32)
    for user in range(len(positions)):
        _times_i(gains[user], turned)
        for at in range(positions.shape[1]):
            use, re, im = positions[user, at], symbols[user, at, 0], symbols[user, at, 1]
            for m in range(0, width, LANES):
                own = re * load(gains, (user, m)) + im * load(turned, (m,))
                store(out, (use, m), load(out, (use, m)) + own)


@kernel
def correlate(positions: Any, symbols: Any, samples: Any, out: Any) -> None:
    """Fill `out` [users, width] with the samples, summed with the conjugate symbols as weights."""
    width = samples.shape[1]
    imaginary = np.empty(width, np.float32)
    for user in range(len(positions)):
        for m in range(0, width, LANES):
            first, second = splat(0), splat(0)
            for at in range(positions.shape[1]):
                sample = load(samples, (positions[user, at], m))
                first += symbols[user, at, 0] * sample
                second += symbols[user, at, 1] * sample
            store(out, (user, m), first)
            store(imaginary, (m,), second)
        for m in range(0, width, 2):
            out[user, m] += imaginary[m + 1]
            out[user, m + 1] -= imaginary[m]


@kernel
def match(positions: Any, gains: Any, samples: Any, out: Any) -> None:
    """Fill `out` [users, symbols, 2] with the matched filter's outputs."""
    width = gains.shape[1]
    turned = np.empty(width, np.float32)
    for user in range(len(positions)):
        _times_i(gains[user], turned)
        for at in range(positions.shape[1]):
            use, re, im = positions[user, at], splat(0), splat(0)
            for m in range(0, width, LANES):
                sample = load(samples, (use, m))
                re += sample * load(gains, (user, m))
                im += sample * load(turned, (m,))
            out[user, at, 0], out[user, at, 1] = first_lane(lane_sum(re)), first_lane(lane_sum(im))
