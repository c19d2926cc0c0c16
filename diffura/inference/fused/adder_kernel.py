"""The kernel of `adder_llrs`, with a sample in each lane, and work only for the slots in use."""

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import kernel
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    exp,
    load,
    log_ratio,
    maximum,
    splat,
    store,
)


def fused_adder_llrs(
    y: Tensor, noise: Tensor, slots: Tensor, mean: Tensor, weight: Tensor, floor: float
) -> Tensor:
    """`adder_llrs` without gradients."""
    samples, most = y.shape[-1], slots.shape[-1]
    if samples < LANES:
        y, mean = (torch.nn.functional.pad(part, (0, LANES - samples)) for part in (y, mean))
    arrays = [
        np.ascontiguousarray(part.reshape(-1, *part.shape[y.ndim - 2 :]).numpy())
        for part in (y, noise, slots, mean, weight)
    ]
    llrs = np.zeros_like(arrays[3])
    scratch = aligned_zeros(most + 2, 2 * most + 3, LANES)
    for rows, noises, places, means, weights, out in zip(*arrays, llrs, strict=True):
        _detect(rows, noises, places, means, weights, out, scratch, floor)
    return torch.from_numpy(llrs).view(mean.shape)[..., :samples]


@kernel
def _detect(
    y: np.ndarray, noise: np.ndarray, slots: np.ndarray, mean: np.ndarray, weight: np.ndarray,
    llrs: np.ndarray, scratch: np.ndarray, floor: float,
) -> None:  # fmt: skip
    """`scratch[j]` is the distribution of the first j slots' sum; its last row is what follows."""
    samples, after = y.shape[1], len(scratch) - 1
    for row in range(len(y)):
        used = 0
        while used < slots.shape[1] and slots[row, used] >= 0:
            used += 1
        for start in range(0, samples, LANES):
            at = min(start, samples - LANES)  # the last vector overlaps the one before
            store(scratch, (0, 0, 0), 1)
            for slot in range(used - 1):
                w, m = weight[slots[row, slot]], load(mean, (slots[row, slot], at))
                minus, plus = maximum(w - m, 0) * 0.5, maximum(w + m, 0) * 0.5
                low = middle = splat(0)
                for value in range(2 * slot + 3):
                    high = load(scratch, (slot, value, 0)) if value <= 2 * slot else splat(0)
                    total = minus * high + (1 - w) * middle + plus * low
                    store(scratch, (slot + 1, value, 0), total)
                    low, middle = middle, high
            for value in range(2 * used + 1):
                gap = load(y, (row, at)) - (value - used)
                store(scratch, (after, value, 0), exp(gap * gap * (-0.5 / noise[row])) + floor)
            for slot in range(used - 1, -1, -1):
                w, m = weight[slots[row, slot]], load(mean, (slots[row, slot], at))
                minus, plus = maximum(w - m, 0) * 0.5, maximum(w + m, 0) * 0.5
                low, middle = load(scratch, (after, 0, 0)), load(scratch, (after, 1, 0))
                up = down = splat(0)
                for value in range(2 * slot + 1):
                    high = load(scratch, (after, value + 2, 0))
                    chance = load(scratch, (slot, value, 0))
                    up += chance * high
                    down += chance * low
                    store(scratch, (after, value, 0), minus * low + (1 - w) * middle + plus * high)
                    low, middle = middle, high
                store(llrs, (slots[row, slot], at), log_ratio(up, down))
