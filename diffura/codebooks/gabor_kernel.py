"""A short Gabor frame's prime-length DFTs as real matrix products, which beat an FFT there.

Samples n and N - n share a cosine and have opposite sines. So their sum meets a table of cosines
and their difference a table of sines, each of half the length: a quarter of a plain product.
"""

from typing import Any, NamedTuple

import numpy as np

from diffura.kernels.compiler import f32, kernel
from diffura.kernels.products import STRIP, multiply
from diffura.kernels.vectors import LANES, aligned_zeros, load, padded, store

BLOCK = 24  # rows of a product that stay in the first-level cache together
_index: Any = np.uintp  # a signed index may count from the end, which stops vectorising


class Tables(NamedTuple):
    """What a frame of length N needs; `half` is (N + 1) / 2, padded."""

    waves: np.ndarray  #: cos and sin of 2π n k / N, [2, half, half]
    windows: np.ndarray  #: `fold` of each shift's window, [shifts, 4, half]


def tables(windows: np.ndarray) -> Tables:
    """From the windows, complex [shifts, N]."""
    length = windows.shape[1]
    places = np.arange(length // 2 + 1)
    angles, half = 2 * np.pi / length * (np.outer(places, places) % length), len(places)
    waves = aligned_zeros(2, half, padded(half, STRIP))
    waves[..., :half] = np.cos(angles), np.sin(angles)
    folded = aligned_zeros(len(windows), 4, waves.shape[2])
    for window, target in zip(windows, folded, strict=True):
        fold(window, target)
    return Tables(waves, folded)


def scratch(table: Tables) -> tuple[np.ndarray, ...]:
    """The operands and the results of a block's products, and one folded signal."""
    half = table.waves.shape[2]
    return *aligned_zeros(2, 2, BLOCK, half), aligned_zeros(4, half)


@kernel
def fold(signal: Any, out: Any) -> None:
    """Complex [N] -> [4, half]: the real and imaginary parts of samples n, then of N - n."""
    out[:] = 0
    out[0, 0], out[1, 0] = signal[0].real, signal[0].imag
    for n in range(1, len(signal) // 2 + 1):
        out[0, n], out[1, n] = signal[n].real, signal[n].imag
        out[2, n], out[3, n] = signal[-n].real, signal[-n].imag


@kernel
def adjoint(z: Any, waves: Any, windows: Any, buffers: Any, parts: int, out: Any) -> None:
    """Aᴴ z for z complex [N], into real pairs [shifts, 2 N]. One of `parts` is the real alone."""
    (left, products, folded), length, half = buffers, len(z), waves.shape[1]
    fold(z, folded)
    for start in range(0, len(windows), BLOCK // parts):
        size = min(BLOCK // parts, len(windows) - start)
        for row in range(size):
            shift = start + row
            for n in range(0, half, LANES):
                z_re, z_im = load(folded, (0, n)), load(folded, (1, n))
                w_re, w_im = load(windows, (shift, 0, n)), load(windows, (shift, 1, n))
                up_re, up_im = z_re * w_re + z_im * w_im, z_im * w_re - z_re * w_im
                z_re, z_im = load(folded, (2, n)), load(folded, (3, n))
                w_re, w_im = load(windows, (shift, 2, n)), load(windows, (shift, 3, n))
                down_re, down_im = z_re * w_re + z_im * w_im, z_im * w_re - z_re * w_im
                store(left, (0, parts * row, n), up_re + down_re)
                store(left, (1, parts * row, n), down_im - up_im)
                if parts == 2:
                    store(left, (0, 2 * row + 1, n), up_im + down_im)
                    store(left, (1, 2 * row + 1, n), up_re - down_re)
        multiply(left, waves, products, half, False)
        for row in range(size):
            first, last, pairs = parts * row, parts * row + parts - 1, out[start + row]
            even_re, odd_re = products[0, first], products[1, first]
            even_im, odd_im, imaginary = products[0, last], products[1, last], f32(parts - 1)
            for k in range(half):
                pairs[2 * k] = even_re[k] + odd_re[k]
                pairs[2 * k + 1] = imaginary * (even_im[k] + odd_im[k])
            upper = pairs[length + 1 :]
            for k in range(half - 1):
                mirror = _index(half - 1 - k)
                upper[2 * k] = even_re[mirror] - odd_re[mirror]
                upper[2 * k + 1] = imaginary * (even_im[mirror] - odd_im[mirror])


@kernel
def forward(x: Any, waves: Any, windows: Any, buffers: Any, parts: int, out: Any) -> None:
    """A x for real pairs [shifts, 2 N], into complex [N]. With one of `parts`, x is real."""
    (left, products, total), length, half = buffers, len(out), waves.shape[1]
    total[:] = 0
    for start in range(0, len(windows), BLOCK // parts):
        size = min(BLOCK // parts, len(windows) - start)
        for row in range(size):
            pairs = x[start + row]
            lower, upper = pairs[2:], pairs[length + 1 :]
            for part in range(parts):
                even, odd = left[0, parts * row + part], left[1, parts * row + part]
                even[0], odd[0] = pairs[part], 0
                even, odd, lower_part, upper_part = even[1:], odd[1:], lower[part:], upper[part:]
                for k in range(half - 1):
                    up, down = lower_part[2 * k], upper_part[_index(2 * (half - 2 - k))]
                    even[k], odd[k] = up + down, up - down
        multiply(left, waves, products, half, False)
        for n in range(0, half, LANES):
            up_re, up_im = load(total, (0, n)), load(total, (1, n))
            down_re, down_im = load(total, (2, n)), load(total, (3, n))
            for row in range(size):
                first, last, shift = parts * row, parts * row + parts - 1, start + row
                even_re, odd_re = load(products, (0, first, n)), load(products, (1, first, n))
                even_im = f32(parts - 1) * load(products, (0, last, n))
                odd_im = f32(parts - 1) * load(products, (1, last, n))
                re, im = even_re + odd_im, even_im - odd_re
                w_re, w_im = load(windows, (shift, 0, n)), load(windows, (shift, 1, n))
                up_re, up_im = up_re + re * w_re - im * w_im, up_im + re * w_im + im * w_re
                re, im = even_re - odd_im, even_im + odd_re
                w_re, w_im = load(windows, (shift, 2, n)), load(windows, (shift, 3, n))
                down_re, down_im = down_re + re * w_re - im * w_im, down_im + re * w_im + im * w_re
            for plane, vector in enumerate((up_re, up_im, down_re, down_im)):
                store(total, (plane, n), vector)
    out[0] = complex(total[0, 0], total[1, 0])
    for n in range(1, half):
        out[n], out[-n] = complex(total[0, n], total[1, n]), complex(total[2, n], total[3, n])
