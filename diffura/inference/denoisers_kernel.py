"""Fused forms of the denoisers, for one frame. Complex arrays come as interleaved real pairs."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, inline, kernel

CHUNK = 512  # columns that stay in the first-level cache together


@inline
def _odds(log_odds: Any) -> Any:
    """exp, kept so far from under- and overflow that later products are normal numbers."""
    return fast_exp(min(max(log_odds, f32(-50.0)), f32(50.0)))


@kernel
def rayleigh(r: Any, noise: Any, prior: Any, energy: float, mean: Any, jacobian: Any) -> None:
    """r [antennas, 2 columns], noise [antennas], prior [columns] -> mean; adds to jacobian."""
    antennas, columns = len(noise), len(prior)
    real, imag = np.empty((antennas, CHUNK), np.float32), np.empty((antennas, CHUNK), np.float32)
    active, spread = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    shrinkage = np.empty(antennas, np.float32)
    log_determinant = f32(0.0)
    for t in range(antennas):
        shrinkage[t] = energy / (energy + noise[t])
        log_determinant += f32(np.log1p(energy / noise[t]))
    for start in range(0, columns, CHUNK):
        size = min(CHUNK, columns - start)
        llr = prior[start : start + size]
        for k in range(size):
            active[k] = llr[k] + log_determinant
        for t in range(antennas):
            pairs, weight = r[t, 2 * start : 2 * (start + size)], shrinkage[t] / noise[t]
            for k in range(size):
                a, b = pairs[2 * k], pairs[2 * k + 1]
                real[t, k], imag[t, k] = a, b
                active[k] -= weight * (a * a + b * b)
        count, doubt = f32(0.0), f32(0.0)
        for k in range(size):
            idle = _odds(active[k])
            chance = f32(1.0) / (f32(1.0) + idle)
            active[k], spread[k] = chance, chance * (chance * idle)
            count += chance
            doubt += chance * (chance * idle)
        for t in range(antennas):
            pairs, gain = mean[t, 2 * start : 2 * (start + size)], shrinkage[t]
            for k in range(size):
                pairs[2 * k] = gain * active[k] * real[t, k]
                pairs[2 * k + 1] = gain * active[k] * imag[t, k]
            jacobian[t, t] += count * gain
            for u in range(t + 1 if doubt > 1e-9 else 0):
                a, b = f32(0.0), f32(0.0)
                for k in range(size):
                    a += spread[k] * (real[u, k] * real[t, k] + imag[u, k] * imag[t, k])
                    b += spread[k] * (real[u, k] * imag[t, k] - imag[u, k] * real[t, k])
                jacobian[u, t] += complex(a, b) * (gain * shrinkage[u] / noise[u])
                if u < t:
                    jacobian[t, u] += complex(a, -b) * (gain * shrinkage[u] / noise[t])


@kernel
def mixture(
    r: Any, noise: Any, prior: Any, log_weights: Any, variances: Any, mean: Any, jacobian: Any
) -> None:
    """As `rayleigh`, for components with `log_weights` and `variances` [components, antennas]."""
    (components, antennas), columns = variances.shape, len(prior)
    real, imag = np.empty((antennas, CHUNK), np.float32), np.empty((antennas, CHUNK), np.float32)
    shares = np.empty((components + 1, CHUNK), np.float32)  # the last is that of an idle row
    first, second = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    precision = np.empty((components + 1, antennas), np.float32)
    factor, offsets = np.zeros_like(precision), log_weights.copy()
    for t in range(antennas):
        precision[components, t] = 1 / noise[t]
        for c in range(components):
            precision[c, t] = 1 / (variances[c, t] + noise[t])
            factor[c, t] = variances[c, t] * precision[c, t]
            offsets[c] -= np.log1p(variances[c, t] / noise[t])
    for start in range(0, columns, CHUNK):
        size = min(CHUNK, columns - start)
        llr = prior[start : start + size]
        for k in range(size):
            shares[components, k] = llr[k]
        for c in range(components):
            shares[c] = offsets[c]
        for t in range(antennas):
            pairs = r[t, 2 * start : 2 * (start + size)]
            for k in range(size):
                a, b = pairs[2 * k], pairs[2 * k + 1]
                real[t, k], imag[t, k], first[k] = a, b, a * a + b * b
            for c in range(components + 1):
                weight = precision[c, t]
                for k in range(size):
                    shares[c, k] -= weight * first[k]
        _softmax(shares, size, first, second)
        for t in range(antennas):
            first[:], second[:] = 0, 0
            for c in range(components):
                kept = factor[c, t]
                for k in range(size):
                    first[k] += kept * shares[c, k]
            for c in range(components + 1):
                kept = factor[c, t]
                for k in range(size):
                    second[k] += shares[c, k] * (kept - first[k]) * (kept - first[k])
            pairs, count = mean[t, 2 * start : 2 * (start + size)], f32(0.0)
            for k in range(size):
                pairs[2 * k], pairs[2 * k + 1] = first[k] * real[t, k], first[k] * imag[t, k]
                count += first[k]
            for k in range(size):
                doubt = np.sqrt(second[k] + f32(1e-20))
                real[t, k] *= doubt
                imag[t, k] *= doubt
            jacobian[t, t] += count
            for u in range(t + 1):
                a, b = f32(0.0), f32(0.0)
                for k in range(size):
                    a += real[u, k] * real[t, k] + imag[u, k] * imag[t, k]
                    b += real[u, k] * imag[t, k] - imag[u, k] * real[t, k]
                jacobian[u, t] += complex(a, b) / noise[u]
                if u < t:
                    jacobian[t, u] += complex(a, -b) / noise[t]


@kernel
def _softmax(shares: Any, size: int, top: Any, total: Any) -> None:
    """Over the first axis, in place, for `size` columns. `top` and `total` are scratch."""
    top[:], total[:] = -3e38, 0
    for c in range(len(shares)):
        for k in range(size):
            top[k] = max(top[k], shares[c, k])
    for c in range(len(shares)):
        for k in range(size):
            shares[c, k] = fast_exp(max(shares[c, k] - top[k], f32(-40.0)))
            total[k] += shares[c, k]
    for k in range(size):
        total[k] = f32(1.0) / total[k]
    for c in range(len(shares)):
        for k in range(size):
            shares[c, k] *= total[k]


@kernel
def awgn(r: Any, noise: float, prior: Any, energy: float, log_sharing: float, mean: Any) -> float:
    """One antenna: r [2 columns] and prior [columns] -> mean [2 columns]; returns the Jacobian."""
    amplitude, slope = f32(np.sqrt(energy)), f32(2 * np.sqrt(energy) / noise)
    first = f32(energy / noise + np.log1p(np.exp(log_sharing)))
    second = f32(log_sharing - 3 * energy / noise)
    spread = f32(0.0)
    for k in range(len(prior)):
        match = slope * r[2 * k]
        single = match - first - prior[k]
        double = single + match + second
        top = max(max(single, double), f32(0.0))
        none, one, two = _odds(-top), _odds(single - top), _odds(double - top)
        scale = f32(1.0) / (none + one + two)
        mean[2 * k], mean[2 * k + 1] = amplitude * scale * (one + two + two), f32(0.0)
        spread += scale * scale * (one * (none + two) + f32(4.0) * none * two)
    return energy * spread / noise
