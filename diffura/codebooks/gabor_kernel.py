"""A short Gabor frame's prime-length DFTs as real matrix products, which beat an FFT there.

Samples n and N - n share a cosine and have opposite sines. So their sum meets a table of cosines
and their difference a table of sines, each of half the length: a quarter of a plain product.
"""

from typing import Any, NamedTuple

import numpy as np

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.products import STRIP, multiply
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    broadcast,
    first_lane,
    lane_max,
    load,
    padded,
    splat,
    store,
)

BLOCK = 24  # rows of a product that stay in the first-level cache together
CHUNK = 1024  # and columns of a scan
SPARSE = 0.14  # below this share of the columns, twice that if complex, they are added one by one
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


@kernel
def _scratch(planes: int, rows: int, columns: int) -> Any:
    """`aligned_zeros`, inside a kernel."""
    buffer = np.zeros(planes * rows * columns + LANES, np.float32)
    start = LANES - np.intp(buffer.ctypes.data) // 4 % LANES
    return buffer[start : start + len(buffer) - LANES].reshape(planes, rows, columns)


@kernel
def fold(signal: Any, out: Any) -> None:
    """Complex [N] -> [4, half]: the real and imaginary parts of samples n, then of N - n."""
    out[:] = 0
    out[0, 0], out[1, 0] = signal[0].real, signal[0].imag
    for n in range(1, len(signal) // 2 + 1):
        out[0, n], out[1, n] = signal[n].real, signal[n].imag
        out[2, n], out[3, n] = signal[-n].real, signal[-n].imag


@kernel
def adjoint(z: Any, waves: Any, windows: Any, parts: int, out: Any) -> None:
    """Aᴴ z for z complex [N, antennas], into [antennas, shifts, parts · N].

    Two `parts` are real pairs, and one is the real part alone.
    """
    folded = _scratch(1, 4, waves.shape[2])[0]
    for t in range(len(out)):
        fold(z[:, t].copy(), folded)
        _adjoint(folded, waves, windows, parts, out[t])


@kernel
def _adjoint(folded: Any, waves: Any, windows: Any, parts: int, out: Any) -> None:
    half = waves.shape[1]
    left, products = _scratch(2, BLOCK, waves.shape[2]), _scratch(2, BLOCK, waves.shape[2])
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
            first, last, lower = parts * row, parts * row + parts - 1, out[start + row]
            even_re, odd_re, upper = products[0, first], products[1, first], lower[parts * half :]
            even_im, odd_im = products[0, last], products[1, last]
            if parts == 1:
                for k in range(half):
                    lower[k] = even_re[k] + odd_re[k]
                for k in range(half - 1):
                    upper[k] = even_re[_index(half - 1 - k)] - odd_re[_index(half - 1 - k)]
                continue
            for k in range(half):
                lower[2 * k], lower[2 * k + 1] = even_re[k] + odd_re[k], even_im[k] + odd_im[k]
            for k in range(half - 1):
                mirror = _index(half - 1 - k)
                upper[2 * k] = even_re[mirror] - odd_re[mirror]
                upper[2 * k + 1] = even_im[mirror] - odd_im[mirror]


@kernel
def forward(x: Any, waves: Any, windows: Any, parts: int, negligible: float) -> Any:
    """A x for x [antennas, shifts, parts · N], as complex [N, antennas].

    Columns whose power is `negligible` or less may be left out.
    """
    antennas, shifts, numbers = x.shape
    total, columns = _scratch(antennas, 4, waves.shape[2]), _columns_above(x, parts, negligible)
    if len(columns) < SPARSE * shifts * numbers:
        _forward_sparse(x, columns, waves, windows, parts, total)
    else:
        for t in range(antennas):
            _forward_dense(x[t], waves, windows, parts, total[t])
    out = np.empty((numbers // parts, antennas), np.complex64)
    for t in range(antennas):
        for n in range(waves.shape[1]):
            out[-n, t] = complex(total[t, 2, n], total[t, 3, n])
            out[n, t] = complex(total[t, 0, n], total[t, 1, n])
    return out


@kernel
def _columns_above(x: Any, parts: int, negligible: float) -> Any:
    flat = x.reshape(len(x), -1)
    width, found, bar = flat.shape[1] // parts, 0, f32(max(negligible, 0.0))
    columns, energy = np.empty(width + 1, np.uint32), np.empty(CHUNK, np.float32)
    for start in range(0, width, CHUNK):
        size = min(CHUNK, width - start)
        energy[:] = 0
        for t in range(len(x)):
            own = flat[t, parts * start :]
            if parts == 1:
                for k in range(size):
                    energy[k] += own[k] * own[k]
            else:
                for k in range(size):
                    energy[k] += own[2 * k] * own[2 * k] + own[2 * k + 1] * own[2 * k + 1]
        for first in range(0, size, LANES):
            if first_lane(lane_max(load(energy, (first,)))) > bar:
                for lane in range(LANES):
                    columns[_index(found)] = start + first + lane
                    found += energy[_index(first + lane)] > bar
    return columns[:found]


@kernel
def _forward_sparse(x: Any, columns: Any, waves: Any, windows: Any, parts: int, total: Any) -> None:
    length, half, done = x.shape[2] // parts, waves.shape[1], 0
    places, terms = np.empty(length, np.intp), np.empty((len(x), length, 4), np.float32)
    while done < len(columns):
        shift, count = columns[done] // length, 0
        while done < len(columns) and columns[done] < (shift + 1) * length:
            k = columns[done] - shift * length
            places[count], sign = min(k, length - k), f32(1) if k < half else f32(-1)
            for t in range(len(x)):
                re, im = x[t, shift, parts * k], x[t, shift, 2 * k + 1] if parts == 2 else f32(0)
                terms[t, count, 0], terms[t, count, 1] = re, im
                terms[t, count, 2], terms[t, count, 3] = sign * re, sign * im
            count, done = count + 1, done + 1
        for t in range(len(x)):
            for n in range(0, half, LANES):
                even_re = even_im = odd_re = odd_im = splat(0)
                for i in range(count):
                    cosine, sine = load(waves, (0, places[i], n)), load(waves, (1, places[i], n))
                    even_re += broadcast(terms, (t, i, 0)) * cosine
                    even_im += broadcast(terms, (t, i, 1)) * cosine
                    odd_re += broadcast(terms, (t, i, 2)) * sine
                    odd_im += broadcast(terms, (t, i, 3)) * sine
                turned = _windowed(even_re, even_im, odd_re, odd_im, windows, shift, n)
                for plane, vector in enumerate(turned):
                    store(total, (t, plane, n), load(total, (t, plane, n)) + vector)


@inline
def _windowed(
    even_re: Any, even_im: Any, odd_re: Any, odd_im: Any, windows: Any, shift: int, n: int
) -> Any:
    """A shift's cosine and sine sums at samples n on -> its share of the four folded planes."""
    re, im = even_re + odd_im, even_im - odd_re
    w_re, w_im = load(windows, (shift, 0, n)), load(windows, (shift, 1, n))
    up_re, up_im = re * w_re - im * w_im, re * w_im + im * w_re
    re, im = even_re - odd_im, even_im + odd_re
    w_re, w_im = load(windows, (shift, 2, n)), load(windows, (shift, 3, n))
    return up_re, up_im, re * w_re - im * w_im, re * w_im + im * w_re


@kernel
def _forward_dense(x: Any, waves: Any, windows: Any, parts: int, total: Any) -> None:
    half = waves.shape[1]
    left, products = _scratch(2, BLOCK, waves.shape[2]), _scratch(2, BLOCK, waves.shape[2])
    for start in range(0, len(windows), BLOCK // parts):
        size = min(BLOCK // parts, len(windows) - start)
        for row in range(size):
            for part in range(parts):
                numbers = x[start + row, part:]
                even, odd = left[0, parts * row + part], left[1, parts * row + part]
                even[0], odd[0] = numbers[0], 0
                even, odd, lower, upper = (
                    even[1:],
                    odd[1:],
                    numbers[parts:],
                    numbers[parts * half :],
                )
                if parts == 1:
                    for k in range(half - 1):
                        up, down = lower[k], upper[_index(half - 2 - k)]
                        even[k], odd[k] = up + down, up - down
                else:
                    for k in range(half - 1):
                        up, down = lower[2 * k], upper[_index(2 * (half - 2 - k))]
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
                a, b, c, d = _windowed(even_re, even_im, odd_re, odd_im, windows, shift, n)
                up_re, up_im, down_re, down_im = up_re + a, up_im + b, down_re + c, down_im + d
            for plane, vector in enumerate((up_re, up_im, down_re, down_im)):
                store(total, (plane, n), vector)
