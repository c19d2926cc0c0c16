"""Fused forms of the denoisers, for one frame. Complex arrays come as interleaved real pairs."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, fast_log, inline, kernel

CHUNK = 512  # columns that stay in the first-level cache together
ROUNDING = 17.0  # odds below e to minus this are lost in a sum with 1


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
    """Over the first axis, in place, for `size` columns. It leaves the largest terms in `top`,
    and in `total` the share of each.
    """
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


@inline
def _awgn_terms(noise: float, energy: float, log_sharing: float) -> Any:
    """With match = slope · Re r, one user's log-ratio is match - first; two add match + second."""
    first = f32(energy / noise + np.log1p(np.exp(log_sharing)))
    return f32(2 * np.sqrt(energy) / noise), first, f32(log_sharing - 3 * energy / noise)


@kernel
def awgn(r: Any, noise: float, prior: Any, energy: float, log_sharing: float, mean: Any) -> float:
    """One antenna: real r and prior [columns] -> mean [columns]; returns the Jacobian."""
    slope, first, second = _awgn_terms(noise, energy, log_sharing)
    amplitude, spread = f32(np.sqrt(energy)), f32(0.0)
    for start in range(0, len(prior), CHUNK):
        own, llr, out = r[start : start + CHUNK], prior[start : start + CHUNK], mean[start:]
        shared = False
        for k in range(len(llr)):
            shared |= slope * own[k] + second > f32(-ROUNDING)
        if not shared:  # as in most chunks
            for k in range(len(llr)):
                against = _odds(first + llr[k] - slope * own[k])
                chance = f32(1.0) / (f32(1.0) + against)
                out[k] = amplitude * chance
                spread += chance * (chance * against)
            continue
        for k in range(len(llr)):
            match = slope * own[k]
            more = match + second  # two users against one
            best = match - first - llr[k] + max(more, f32(0.0))  # the likelier of them against none
            against, ratio = _odds(-abs(best)), _odds(-abs(more))
            none, likelier = (against, f32(1.0)) if best > 0 else (f32(1.0), against)
            one, two = (likelier * ratio, likelier) if more > 0 else (likelier, likelier * ratio)
            scale = f32(1.0) / (none + one + two)
            out[k] = amplitude * scale * (one + two + two)
            spread += scale * scale * (one * (none + two) + f32(4.0) * none * two)
    return energy * spread / noise


@inline
def softplus(x: Any) -> Any:
    """log(1 + exp(x)), with its relative precision far below zero too."""
    small = _odds(-abs(x))
    s = small / (f32(2) + small)
    z = s * s
    series = f32(2 / 5) + z * (f32(2 / 7) + z * (f32(2 / 9) + z * f32(2 / 11)))
    return max(x, f32(0.0)) + s * (f32(2) + z * (f32(2 / 3) + z * series))


@kernel
def awgn_evidence(r: Any, noise: float, energy: float, log_sharing: float, out: Any) -> None:
    """One antenna: real r [columns] -> the LLRs `out` [columns]."""
    slope, first, second = _awgn_terms(noise, energy, log_sharing)
    for k in range(len(out)):
        match = slope * r[k]
        out[k] = first - match - softplus(match + second)


@kernel
def rayleigh_evidence(r: Any, noise: Any, energy: float, out: Any) -> None:
    """r [antennas, 2 columns] and noise [antennas] -> the LLRs `out` [columns]."""
    out[:] = 0
    for t in range(len(noise)):
        pairs, offset = r[t], f32(np.log1p(energy / noise[t]))
        weight = f32(energy / (energy + noise[t]) / noise[t])
        for k in range(len(out)):
            a, b = pairs[2 * k], pairs[2 * k + 1]
            out[k] += offset - weight * (a * a + b * b)


@kernel
def mixture_evidence(r: Any, noise: Any, log_weights: Any, variances: Any, out: Any) -> None:
    """As `rayleigh_evidence`, for the components of `mixture`."""
    components, antennas = variances.shape
    fits, energy = np.empty((components, CHUNK), np.float32), np.empty(CHUNK, np.float32)
    top, total = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    weights, offsets = np.empty_like(variances), log_weights.copy()
    for c in range(components):
        for t in range(antennas):
            weights[c, t] = variances[c, t] / (variances[c, t] + noise[t]) / noise[t]
            offsets[c] -= np.log1p(variances[c, t] / noise[t])
    for start in range(0, len(out), CHUNK):
        llr = out[start : start + CHUNK]
        for c in range(components):
            fits[c] = offsets[c]
        for t in range(antennas):
            pairs = r[t, 2 * start : 2 * (start + len(llr))]
            for k in range(len(llr)):
                energy[k] = pairs[2 * k] * pairs[2 * k] + pairs[2 * k + 1] * pairs[2 * k + 1]
            for c in range(components):
                weight = weights[c, t]
                for k in range(len(llr)):
                    fits[c, k] += weight * energy[k]
        _softmax(fits, len(llr), top, total)
        for k in range(len(llr)):
            llr[k] = fast_log(total[k]) - top[k]
