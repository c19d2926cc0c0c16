"""What the kernels for Y = AX + W share: their storage, and the QPSK posteriors.

A complex matrix is stored as planes: its real part, its imaginary part, their sum, then real
matrices that travel with it. With the sums, a complex product takes three real ones, plane by
plane. Rows are padded with zeros to whole vectors.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import inline, kernel
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    exp,
    first_lanes,
    lane_max,
    lane_sum,
    load,
    maximum,
    splat,
    store,
    where_negative,
)


def to_planes(matrix: Tensor, *shape: int) -> np.ndarray:
    """A complex matrix in the first two planes of a new array [planes, rows, columns]."""
    planes = aligned_zeros(*shape)
    values = matrix.detach().resolve_conj().numpy()
    planes[0, : len(values), : values.shape[1]] = values.real
    planes[1, : len(values), : values.shape[1]] = values.imag
    return planes


def from_planes(planes: np.ndarray, rows: int, columns: int) -> Tensor:
    """The inverse of `to_planes`."""
    values = np.empty((rows, columns), np.complex64)
    values.real, values.imag = planes[0, :rows, :columns], planes[1, :rows, :columns]
    return torch.from_numpy(values)


@inline
def store_complex(planes: np.ndarray, row: int, column: int, real: Any, imaginary: Any) -> None:
    """Store a factor of a product in the first three planes."""
    store(planes, (0, row, column), real)
    store(planes, (1, row, column), imaginary)
    store(planes, (2, row, column), real + imaginary)


@inline
def load_product(planes: np.ndarray, row: int, column: int) -> Any:
    """The real and imaginary parts of a product, from those of its factors' first three planes."""
    reals, imaginaries = load(planes, (0, row, column)), load(planes, (1, row, column))
    return reals - imaginaries, load(planes, (2, row, column)) - reals - imaginaries


@inline
def axis_posterior(llr: Any) -> Any:
    """The mean of one axis of a QPSK symbol."""
    odds = exp(-abs(llr))
    size = 0.5**0.5 * (1 - odds) / (1 + odds)
    return where_negative(llr, -size, size)


@kernel
def pattern_posterior(
    messages: np.ndarray, out: np.ndarray, segments: int, width: int, scratch: np.ndarray
) -> None:
    """Planes (LLR, cost) -> planes (mean, |mean|², variance). Scratch: [5, rows + LANES]."""
    _, terms, rows = out.shape
    for term in range(terms):
        for at in range(0, rows, LANES):
            # The four symbols' likelihoods, relative to the largest: their signed and plain sums.
            first, second = load(messages, (0, term, at)), load(messages, (1, term, at))
            a, b = exp(-abs(first)), exp(-abs(second))
            real, imaginary = 0.5**0.5 * (1 - a) * (1 + b), 0.5**0.5 * (1 + a) * (1 - b)
            score = 0.5 * (abs(first) + abs(second)) - load(messages, (2, term, at))
            store(scratch, (0, at), where_negative(first, -real, real))
            store(scratch, (1, at), where_negative(second, -imaginary, imaginary))
            store(scratch, (2, at), score)
            store(scratch, (3, at), (1 + a) * (1 + b))
        for start in range(0, segments * width, width):
            # Lanes past a segment's end get zeros, which the next segment overwrites.
            end, best, total = start + width, splat(-1e30), splat(0)
            for at in range(start, end, LANES):
                best = maximum(best, first_lanes(end - at, load(scratch, (2, at)), -1e30))
            best = lane_max(best)
            for at in range(start, end, LANES):
                weight = first_lanes(end - at, exp(load(scratch, (2, at)) - best), 0)
                store(scratch, (4, at), weight)
                total += weight * load(scratch, (3, at))
            scale = 1 / lane_sum(total)
            for at in range(start, end, LANES):
                store(scratch, (4, at), load(scratch, (4, at)) * scale)
        for at in range(0, rows, LANES):
            weight = load(scratch, (4, at))
            real, imaginary = weight * load(scratch, (0, at)), weight * load(scratch, (1, at))
            power = real * real + imaginary * imaginary
            store_complex(out, term, at, real, imaginary)
            store(out, (3, term, at), power)
            store(out, (4, term, at), weight * load(scratch, (3, at)) - power)
