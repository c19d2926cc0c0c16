"""On-off patterns on the CPU. The shifts of a row lie side by side, so they fill vectors."""

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import inline, kernel
from diffura.kernels.vectors import LANES, load, padded, store

_CHUNK = 4 * LANES  # shifts that are summed in registers
_BLOCK = 32  # stretches that stay in the first-level cache


def positions(index: Tensor, coarse: Tensor, fine: Tensor, shifts: int, width: int) -> Tensor:
    """`OnOffPatterns.positions`."""
    flat = np.ascontiguousarray(index.numpy(), np.int64).reshape(-1)
    found = np.empty((len(flat), fine.shape[1]), np.int64)
    _positions(flat, coarse.numpy(), fine.numpy(), shifts, width, found)
    return torch.from_numpy(found).view(*index.shape, fine.shape[1])


def moments(
    index: Tensor, mean: Tensor, variance: Tensor,
    coarse: Tensor, fine: Tensor, shifts: int, width: int, uses: int,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """`OnOffPatterns.moments`."""
    sums = np.zeros((len(index), 2, uses), np.float32)
    arrays = (each.detach().contiguous().numpy() for each in (index, mean, variance))
    for words, means, variances, out in zip(*arrays, sums, strict=True):
        _moments(words, means, variances, out, coarse.numpy(), fine.numpy(), shifts, width)
    return torch.from_numpy(sums[:, 0]), torch.from_numpy(sums[:, 1])


def totals(stretches: Tensor, coarse: Tensor, fine: Tensor, groups: Tensor, shifts: int) -> Tensor:
    """[frames, groups, length, width] -> each pattern's sum, [frames, rows, shifts]."""
    room = padded(shifts, _CHUNK)
    sums = np.zeros((len(stretches), len(groups), room), np.float32)
    for frame, out in zip(stretches.detach().float().numpy(), sums, strict=True):
        wrapped = np.ascontiguousarray(np.tile(frame, 2 + -(-room // frame.shape[-1])))
        _totals(wrapped, coarse.numpy(), fine.numpy(), groups.contiguous().numpy(), out)
    return torch.from_numpy(sums)[..., :shifts]


@kernel
def _positions(
    index: np.ndarray,
    coarse: np.ndarray,
    fine: np.ndarray,
    shifts: int,
    width: int,
    out: np.ndarray,
) -> None:
    for word in range(len(index)):
        row, shift = divmod(index[word], shifts)
        high, low = divmod(row, len(fine))
        high %= len(coarse)  # no index reads outside the tables
        for stretch in range(out.shape[1]):
            offset = coarse[high, stretch] + fine[low, stretch] + shift
            offset -= width * (offset >= width) + width * (offset >= 2 * width)
            out[word, stretch] = stretch * width + offset


@kernel
def _moments(
    index: np.ndarray, mean: np.ndarray, variance: np.ndarray, sums: np.ndarray,
    coarse: np.ndarray, fine: np.ndarray, shifts: int, width: int,
) -> None:  # fmt: skip
    places = np.empty((1, mean.shape[1]), np.int64)
    for word in range(len(index)):
        if mean[word, 0] == 0 and variance[word, 0] == 0 and _silent(mean[word], variance[word]):
            continue
        _positions(index[word : word + 1], coarse, fine, shifts, width, places)
        for stretch in range(mean.shape[1]):
            place = np.uint64(places[0, stretch])
            sums[0, place] += mean[word, stretch]
            sums[1, place] += variance[word, stretch]


@inline
def _silent(mean: np.ndarray, variance: np.ndarray) -> bool:
    sounding = 0
    for stretch in range(len(mean)):
        sounding += (mean[stretch] != 0) | (variance[stretch] != 0)
    return sounding == 0


@kernel
def _totals(
    wrapped: np.ndarray, coarse: np.ndarray, fine: np.ndarray, groups: np.ndarray, sums: np.ndarray
) -> None:
    side, length = fine.shape
    for high in range(side):
        for first in range(0, length, _BLOCK):
            for row in range(high * side, min((high + 1) * side, len(sums))):
                group, low = groups[row], row - high * side
                for shift in range(0, sums.shape[1], _CHUNK):
                    a, b = load(sums, (row, shift)), load(sums, (row, shift + LANES))
                    c = load(sums, (row, shift + 2 * LANES))
                    d = load(sums, (row, shift + 3 * LANES))
                    for stretch in range(first, min(first + _BLOCK, length)):
                        j = np.uint64(stretch)
                        at = coarse[high, j] + fine[low, j] + shift
                        a += load(wrapped, (group, stretch, at))
                        b += load(wrapped, (group, stretch, at + LANES))
                        c += load(wrapped, (group, stretch, at + 2 * LANES))
                        d += load(wrapped, (group, stretch, at + 3 * LANES))
                    store(sums, (row, shift), a)
                    store(sums, (row, shift + LANES), b)
                    store(sums, (row, shift + 2 * LANES), c)
                    store(sums, (row, shift + 3 * LANES), d)
