"""What the kernels for Y = AX + W share: a fused matrix product and the QPSK posteriors.

A complex matrix is stored as planes: its real part, its imaginary part, then real matrices that
travel with it. Rows are padded with zeros to whole vectors.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import inline, kernel
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    broadcast,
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

TILE = 4  #: rows of a product that are computed together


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
def _accumulate(sums: Any, left: np.ndarray, at: int, right: Any) -> Any:
    real, imaginary = broadcast(left, (0, 0, at)), broadcast(left, (1, 0, at))
    return (
        sums[0] + real * right[0] - imaginary * right[1],
        sums[1] + real * right[1] + imaginary * right[0],
        sums[2] + broadcast(left, (2, 0, at)) * right[2],
        sums[3] + broadcast(left, (3, 0, at)) * right[2],
    )


@inline
def store_planes(planes: np.ndarray, row: int, column: int, values: Any) -> None:
    """Store four vectors, one in each plane."""
    store(planes, (0, row, column), values[0])
    store(planes, (1, row, column), values[1])
    store(planes, (2, row, column), values[2])
    store(planes, (3, row, column), values[3])


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, inner: int, flip: bool) -> None:
    """Three products at once: left @ right, and left's planes 2 and 3 times right's plane 2.

    Only the first `inner` rows of `right` count. With `flip`, `left` is transposed first.
    """
    row_stride, inner_stride = (1, left.shape[2]) if flip else (left.shape[2], 1)
    for column in range(0, out.shape[2], LANES):
        for row in range(0, out.shape[1], TILE):
            a = b = c = d = (splat(0), splat(0), splat(0), splat(0))
            for k in range(inner):
                values = (
                    load(right, (0, k, column)),
                    load(right, (1, k, column)),
                    load(right, (2, k, column)),
                )
                at = row * row_stride + k * inner_stride
                a = _accumulate(a, left, at, values)
                b = _accumulate(b, left, at + row_stride, values)
                c = _accumulate(c, left, at + 2 * row_stride, values)
                d = _accumulate(d, left, at + 3 * row_stride, values)
            store_planes(out, row, column, a)
            store_planes(out, row + 1, column, b)
            store_planes(out, row + 2, column, c)
            store_planes(out, row + 3, column, d)


@inline
def axis_posterior(llr: Any) -> Any:
    """The mean of one axis of a QPSK symbol, and 1 + exp(-|llr|)."""
    odds = exp(-abs(llr))
    size = 0.5**0.5 * (1 - odds) / (1 + odds)
    return where_negative(llr, -size, size), 1 + odds


@kernel
def pattern_posterior(
    messages: np.ndarray,
    out: np.ndarray,
    terms: int,
    segments: int,
    width: int,
    scratch: np.ndarray,
) -> None:
    """Planes (LLR, cost) -> planes (mean, |mean|², variance). Scratch: [5, rows + LANES]."""
    rows = messages.shape[2]
    for term in range(terms):
        for at in range(0, rows, LANES):
            first, second = load(messages, (0, term, at)), load(messages, (1, term, at))
            real, real_sum = axis_posterior(first)
            imaginary, imaginary_sum = axis_posterior(second)
            score = 0.5 * (abs(first) + abs(second)) - load(messages, (2, term, at))
            store(scratch, (0, at), real)
            store(scratch, (1, at), imaginary)
            store(scratch, (2, at), score)
            store(scratch, (3, at), real_sum * imaginary_sum)
        for start in range(0, segments * width, width):
            # Lanes past a segment's end get zeros, which the next segment overwrites.
            end, best, total = start + width, splat(-1e30), splat(0)
            for at in range(start, end, LANES):
                best = maximum(best, first_lanes(end - at, load(scratch, (2, at)), -1e30))
            best = lane_max(best)
            for at in range(start, end, LANES):
                weight = exp(load(scratch, (2, at)) - best) * load(scratch, (3, at))
                weight = first_lanes(end - at, weight, 0)
                store(scratch, (4, at), weight)
                total += weight
            scale = 1 / lane_sum(total)
            for at in range(start, end, LANES):
                store(scratch, (4, at), load(scratch, (4, at)) * scale)
        for at in range(0, rows, LANES):
            activity = load(scratch, (4, at))
            real, imaginary = activity * load(scratch, (0, at)), activity * load(scratch, (1, at))
            power = real * real + imaginary * imaginary
            store_planes(out, term, at, (real, imaginary, power, activity - power))
