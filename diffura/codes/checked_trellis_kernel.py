"""The recursions of `decode_checked`, with a word in each vector lane."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import LANES, aligned_zeros, load, padded, splat, store


def label_sums(
    labels: Tensor, weights: Tensor, signs: Tensor, shares: Tensor, wrap: int
) -> tuple[Tensor, Tensor]:
    """The twin of `_label_sums`."""
    length, kinds, words = weights.shape
    order = np.argsort(labels.numpy(), kind="stable")
    bounds = np.searchsorted(labels.numpy()[order], np.arange(kinds + 1))
    table, sums = (aligned_zeros(n, kinds, padded(words)) for n in (length, length + len(signs)))
    parts = aligned_zeros(len(shares), padded(words))
    table[:] = 1
    table[..., :words], parts[:, :words] = weights.numpy(), shares.numpy()
    metrics, scales = (
        aligned_zeros(length + 4, 2 * len(order) * LANES),
        aligned_zeros(2, length, LANES),
    )
    _runs(
        table, signs.contiguous().numpy(), parts, order * LANES, bounds, wrap, metrics, scales, sums
    )
    result = torch.from_numpy(sums)[..., :words]
    return result[:length], result[length:]


@inline
def _add(sums: np.ndarray, t: int, label: int, word: int, along: Any, across: Any) -> None:
    here, there = (t, label, word), (t, sums.shape[1] - 1 - label, word)
    store(sums, here, load(sums, here) + along)
    store(sums, there, load(sums, there) + across)


@kernel
def _runs(
    table: np.ndarray, signs: np.ndarray, shares: np.ndarray, order: np.ndarray, bounds: np.ndarray,
    wrap: int, metrics: np.ndarray, scales: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """`metrics` holds each step's alpha, then the beta that all runs start from, and two spares."""
    length, half, last = signs.shape[1], len(order) * LANES, table.shape[1] - 1
    end, spare = length + 1, length + 2
    for word in range(0, table.shape[2], LANES):
        for run in range(len(signs)):
            lead, share = 0 if run else wrap, load(shares, (run, word))
            source, scale = spare + (lead & 1) if lead else 0, splat(1)
            if run == 0:
                metrics[source] = 1
            for step in range(-lead, length - 1):
                t = step % length
                target = step + 1 if step >= -1 else spare + (~step & 1)
                sign, total = signs[run, t] if step >= 0 else f32(1), splat(0)
                if run:
                    scale = load(scales, (0, t, 0))
                store(scales, (0, t, 0), scale)
                for label in range(last + 1):
                    straight = load(table, (t, label, word)) * scale
                    crossed = load(table, (t, last - label, word)) * scale
                    straight_up, crossed_up = straight * sign, crossed * sign
                    for position in range(bounds[label], bounds[label + 1]):
                        b = order[np.uint64(position)]
                        even = load(metrics, (source, 2 * b))
                        odd = load(metrics, (source, 2 * b + LANES))
                        low = straight * even + crossed * odd
                        high = crossed_up * even + straight_up * odd
                        store(metrics, (target, b), low)
                        store(metrics, (target, b + half), high)
                        total += low + high
                source, scale = target, 1 / total

            source, scale = spare + (lead + length & 1) if lead else end, splat(1)
            if run == 0:
                metrics[source] = 1
            for step in range(length + lead - 1, -1, -1):
                t = step % length
                target = end if step == length else spare + (step & 1)
                sign, total = signs[run, t] if step < length else f32(1), splat(0)
                if run:
                    scale = load(scales, (1, t, 0))
                store(scales, (1, t, 0), scale)
                for label in range(last + 1):
                    straight = load(table, (t, label, word)) * scale
                    crossed = load(table, (t, last - label, word)) * scale
                    along = across = splat(0)
                    for position in range(bounds[label], bounds[label + 1]):
                        b = order[np.uint64(position)]
                        low = load(metrics, (source, b))
                        high = load(metrics, (source, b + half)) * sign
                        to_even = straight * low + crossed * high
                        to_odd = crossed * low + straight * high
                        store(metrics, (target, 2 * b), to_even)
                        store(metrics, (target, 2 * b + LANES), to_odd)
                        total += to_even + to_odd
                        even, odd = load(metrics, (t, 2 * b)), load(metrics, (t, 2 * b + LANES))
                        along += even * low + odd * high
                        across += even * high + odd * low
                    if step < length:
                        _add(sums, t, label, word, share * along, share * across)
                    if step == 0:
                        _add(sums, length + run, label, word, along, across)
                source, scale = target, 1 / total
