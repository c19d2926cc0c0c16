"""The posterior of `SitePrior`, on blocks of rows that lie side by side in the vector registers.

Its names are those of `amp.site_prior`. Complex arrays come as interleaved real pairs.
"""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, fast_exp, fast_log, inline, kernel
from diffura.kernels.products import multiply

BLOCK = 64  # a multiple of `products.STRIP`


@inline
def _block(shape: Any) -> Any:
    return np.empty(shape + (BLOCK,), np.float32)  # noqa: RUF005


@inline
def _load(rows: Any, start: int, size: int, out: Any) -> None:
    """out[t, n] = rows[start + n, t]. The last row fills the block, and a single column repeats."""
    for n in range(BLOCK):
        row = rows[start + min(n, size - 1)]
        for t in range(len(out)):
            out[t, n] = row[min(t, len(row) - 1)]


@inline
def _energies(z: Any, total: Any, energies: Any) -> None:
    """Along each direction of each shape, and last in the rest of the space."""
    shapes, parts, _ = energies.shape
    for c in range(shapes):
        rest = energies[c, parts - 1]
        for n in range(BLOCK):
            rest[n] = total[n]
        for k in range(parts - 1):
            at, own = 2 * (c * (parts - 1) + k), energies[c, k]
            real, imag = z[at], z[at + 1]
            for n in range(BLOCK):
                own[n] = real[n] * real[n] + imag[n] * imag[n]
                rest[n] -= own[n]
        for n in range(BLOCK):
            rest[n] = max(rest[n], f32(0.0))


@inline
def _shares(
    energies: Any, noises: Any, variances: Any, sizes: Any, log_weights: Any, shares: Any, out: Any
) -> None:
    """The posterior of the components into `shares`, and the log-density into `out`."""
    shapes, levels, parts = variances.shape
    total = np.zeros(BLOCK, np.float32)
    out[:] = f32(-3e38)
    for c in range(shapes):
        for p in range(levels):
            fit = shares[c * levels + p]
            fit[:] = log_weights[c, p]
            for k in range(parts):
                own, size = variances[c, p, k], sizes[k]
                energy, noise = energies[c, k], noises[c, k]
                for n in range(BLOCK):
                    fit[n] -= energy[n] / (own + noise[n]) + size * fast_log(own + noise[n])
            for n in range(BLOCK):
                out[n] = max(out[n], fit[n])
    for i in range(len(shares)):
        share = shares[i]
        for n in range(BLOCK):
            share[n] = fast_exp(max(share[n] - out[n], f32(-40.0)))
            total[n] += share[n]
    for n in range(BLOCK):
        out[n] += fast_log(total[n])
        total[n] = f32(1.0) / total[n]
    for i in range(len(shares)):
        share = shares[i]
        for n in range(BLOCK):
            share[n] *= total[n]


@inline
def _excess(
    energies: Any, noises: Any, variances: Any, shares: Any, level: Any, excess: Any, spread: Any
) -> None:
    """The mean of each part's `excess`, and the mean energy that it gives, over the centre."""
    shapes, levels, parts = variances.shape
    spread[:] = 0
    for c in range(shapes):
        for k in range(parts):
            out, energy, noise = excess[c, k], energies[c, k], noises[c, k]
            out[:] = 0
            for p in range(levels):
                own, share = variances[c, p, k], shares[c * levels + p]
                for n in range(BLOCK):
                    more = (own * level[n] - noise[n]) / ((own + noise[n]) * (f32(1.0) + level[n]))
                    out[n] += share[n] * more
                    spread[n] += share[n] * more * more * energy[n]


@kernel
def posterior(r: Any, noise: Any, tables: Any, log_ratio: Any, mean: Any, variance: Any) -> None:
    """r [rows, 2 antennas] and noise [rows, 1 or antennas]. An empty `mean` asks for odds alone."""
    directions, squares, variances, sizes, log_weights = tables
    (shapes, levels, parts), antennas = variances.shape, r.shape[1] // 2
    width, rank = directions.shape[1], parts - 1
    x, moved = _block((1, 2 * antennas)), _block((1, 2 * antennas))
    given, slope, z = _block((1, antennas)), _block((1, antennas)), _block((1, width))
    energies, noises = _block((shapes, parts)), _block((shapes, parts))
    excess, shares = _block((shapes, parts)), _block((shapes * levels,))
    total, idle, level, density = _block(()), _block(()), _block(()), _block(())
    spread, common, within = _block(()), _block(()), _block(())
    flat = (1, shapes * parts, BLOCK)
    for start in range(0, len(r), BLOCK):
        size = min(BLOCK, len(r) - start)
        _load(r, start, size, x[0])
        _load(noise, start, size, given[0])
        total[:], idle[:], level[:] = 0, 0, 0
        for t in range(antennas):
            real, imag, own = x[0, 2 * t], x[0, 2 * t + 1], given[0, t]
            for n in range(BLOCK):
                energy = real[n] * real[n] + imag[n] * imag[n]
                total[n] += energy
                idle[n] += energy / own[n] + fast_log(own[n])
                level[n] += own[n] / f32(antennas)
        multiply(directions, x, z, 2 * antennas, False)
        _energies(z[0], total, energies)
        if noise.shape[1] > 1:
            multiply(squares, given, noises.reshape(flat), antennas, False)
        else:
            for c in range(shapes):
                for k in range(parts):
                    own = noises[c, k]
                    for n in range(BLOCK):
                        own[n] = level[n]
        _shares(energies, noises, variances, sizes, log_weights, shares, density)
        for n in range(size):
            log_ratio[start + n] = density[n] + idle[n]
        if not len(mean):
            continue

        _excess(energies, noises, variances, shares, level, excess, spread)
        common[:], within[:] = 0, f32(1e-30)
        for c in range(shapes):
            rest = excess[c, rank]
            for k in range(2 * rank):
                own, out = excess[c, k // 2], z[0, 2 * c * rank + k]
                for n in range(BLOCK):
                    out[n] *= own[n] - rest[n]
            for n in range(BLOCK):
                common[n] += rest[n]
                rest[n] *= sizes[rank]
        multiply(directions, z, moved, width, True)
        multiply(squares, excess.reshape(flat), slope, shapes * parts, True)
        for t in range(2 * antennas):
            own, out = x[0, t], moved[0, t]
            for n in range(BLOCK):
                more = out[n] + common[n] * own[n]
                spread[n] -= more * more
                out[n] = more + own[n] / (f32(1.0) + level[n])
        for t in range(antennas):
            own, out = given[0, t], slope[0, t]
            for n in range(BLOCK):
                out[n] = own[n] * max(out[n] + f32(1.0) / (f32(1.0) + level[n]), f32(0.0))
                within[n] += out[n]
        for n in range(size):
            factor = f32(1.0) + max(spread[n], f32(0.0)) / within[n]
            for t in range(2 * antennas):
                mean[start + n, t] = moved[0, t, n]
            for t in range(antennas):
                variance[start + n, t] = slope[0, t, n] * factor
