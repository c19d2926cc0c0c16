"""Wrap-around BCJR with a word in each vector lane."""

from functools import lru_cache
from threading import get_ident
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import LANES, aligned_zeros, exp, load, log, splat, store

_Workspace: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@lru_cache(maxsize=8)
def _workspace(labels: bytes, length: int, _thread: int) -> _Workspace:
    """The butterflies' offsets sorted by label, where each label's begin, and scratch arrays.

    A row of `metrics` is a step, and holds a vector for each state.
    """
    values = np.frombuffer(labels, np.int64)
    order = np.argsort(values, kind="stable")
    bounds = np.searchsorted(values[order], np.arange(5))
    metrics = aligned_zeros(length + 3, 2 * len(values) * LANES)
    return order * LANES, bounds, metrics, aligned_zeros(length + 1, 12, LANES)


def decode_arrays(
    words: np.ndarray, labels: np.ndarray, wrap: int, leak: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`decode_words` for C-ordered float32 [words, length, 2]."""
    extrinsic, information = np.empty_like(words), np.empty(words.shape[:2], np.float32)
    evidence = np.empty(len(words), np.float32)
    space = _workspace(labels.tobytes(), words.shape[1], get_ident())
    memory = len(labels).bit_length()
    _decode(words, extrinsic, information, evidence, *space, memory, wrap, f32(leak))
    return extrinsic, information, evidence


def decode_words(llr: Tensor, labels: Tensor, wrap: int, leak: float) -> tuple[Tensor, ...]:
    """`TailBitingCode.decode`: the extrinsic LLRs, the information LLRs and the log evidence."""
    shape = tuple(llr.shape)
    words = np.ascontiguousarray(llr.detach().numpy(), np.float32).reshape(-1, shape[-2], 2)
    results = zip(decode_arrays(words, labels.numpy(), wrap, leak), (0, 1, 2), strict=True)
    return tuple(torch.from_numpy(part.reshape(shape[: len(shape) - n])) for part, n in results)


# What `table[t]` holds: the bit pairs' probabilities (0 to 3), then these.
_FIRST, _SECOND, _SCALE, _OUTPUT = 4, 6, 8, 9


@inline
def _probabilities(table: np.ndarray, t: int) -> None:
    for slot in (_FIRST, _SECOND):
        odds = exp(load(table, (t, slot, 0)))
        one = 1 / (1 + odds)
        store(table, (t, slot, 0), odds * one)
        store(table, (t, slot + 1, 0), one)
    for label in range(4):
        first = load(table, (t, _FIRST + (label >> 1), 0))
        store(table, (t, label, 0), first * load(table, (t, _SECOND + (label & 1), 0)))


@inline
def _log_ratio(zero: Any, one: Any, leak: float) -> Any:
    return log(zero + leak * leak) - log(one + leak * leak)


@inline
def _forward(
    order: np.ndarray,
    bounds: np.ndarray,
    metrics: np.ndarray,
    table: np.ndarray,
    wrap: int,
    leak: float,
) -> None:
    """Leave alpha in `metrics[:length]`, its normalisers in `table`, and log Z after them."""
    length, half = len(table) - 1, len(order) * LANES
    source = length + 1 + (wrap & 1) if wrap else 0
    for at in range(0, 2 * half, LANES):
        store(metrics, (source, at), 1)
    scale, evidence = splat(0.5 / len(order)), splat(0)
    for step in range(-wrap, length):
        t = step % length
        target = step + 1 if step >= -1 else length + 1 + (~step & 1)
        store(table, (t, _SCALE, 0), scale)
        total = splat(0)
        for label in range(4):
            straight = load(table, (t, label, 0)) * scale
            crossed = load(table, (t, 3 - label, 0)) * scale
            for position in range(bounds[label], bounds[label + 1]):
                b = order[np.uint64(position)]
                even, odd = load(metrics, (source, 2 * b)), load(metrics, (source, 2 * b + LANES))
                low = straight * even + (crossed * odd + leak)
                high = crossed * even + (straight * odd + leak)
                store(metrics, (target, b), low)
                store(metrics, (target, b + half), high)
                total += low + high
        source, scale = target, 1 / total
        if step >= 0:
            evidence += log(total)
    store(table, (length, 0, 0), evidence)


@inline
def _backward(
    order: np.ndarray,
    bounds: np.ndarray,
    metrics: np.ndarray,
    table: np.ndarray,
    wrap: int,
    leak: float,
) -> None:
    """Run beta, and leave each step's three output LLRs in `table`."""
    length, half = len(table) - 1, len(order) * LANES
    source, target = length + 1, length + 2
    for at in range(0, 2 * half, LANES):
        store(metrics, (source, at), 1)
    scale = splat(0.5 / len(order))
    for step in range(length + wrap - 1, -1, -1):
        t = step % length
        total = oldest_zero = oldest_one = splat(0)
        for label in range(4):
            straight = load(table, (t, label, 0)) * scale
            crossed = load(table, (t, 3 - label, 0)) * scale
            even_low = even_high = odd_low = odd_high = splat(0)
            for position in range(bounds[label], bounds[label + 1]):
                b = order[np.uint64(position)]
                low, high = load(metrics, (source, b)), load(metrics, (source, b + half))
                to_even = straight * low + (crossed * high + leak)
                to_odd = crossed * low + (straight * high + leak)
                store(metrics, (target, 2 * b), to_even)
                store(metrics, (target, 2 * b + LANES), to_odd)
                total += to_even + to_odd
                if step < length:
                    even, odd = load(metrics, (t, 2 * b)), load(metrics, (t, 2 * b + LANES))
                    even_low += even * low
                    even_high += even * high
                    odd_low += odd * low
                    odd_high += odd * high
            oldest_zero += straight * even_low + crossed * even_high
            oldest_one += crossed * odd_low + straight * odd_high
            store(table, (length, 4 + label, 0), even_low + odd_high)
            store(table, (length, 11 - label, 0), even_high + odd_low)
        if step < length:
            alpha_scale = load(table, (t, _SCALE, 0))
            _outputs(table, t, alpha_scale * scale, leak)
            oldest = _log_ratio(oldest_zero * alpha_scale, oldest_one * alpha_scale, leak)
            store(table, (t, _OUTPUT + 2, 0), oldest)
        source, target, scale = target, source, 1 / total


@inline
def _outputs(table: np.ndarray, t: int, scale: Any, leak: float) -> None:
    """The two extrinsic LLRs, from each label's straight and crossed sums in the last row."""
    last = len(table) - 1
    for bit in range(2):
        zero = one = splat(0)
        for other in range(2):
            weight = load(table, (t, _SECOND - 2 * bit + other, 0))
            label = other << bit
            zero += weight * (load(table, (last, 4 + label, 0)) + load(table, (last, 8 + label, 0)))
            label += 2 >> bit
            one += weight * (load(table, (last, 4 + label, 0)) + load(table, (last, 8 + label, 0)))
        store(table, (t, _OUTPUT + bit, 0), _log_ratio(zero * scale, one * scale, leak))


@kernel
def _decode(
    llr: np.ndarray,
    extrinsic: np.ndarray,
    information: np.ndarray,
    evidence: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    metrics: np.ndarray,
    table: np.ndarray,
    memory: int,
    wrap: int,
    leak: float,
) -> None:
    words, length, _ = llr.shape
    for start in range(0, words, LANES):
        for lane in range(LANES):
            word = min(start + lane, words - 1)
            for t in range(length):
                table[t, _FIRST, lane] = llr[word, t, 0]
                table[t, _SECOND, lane] = llr[word, t, 1]
        for t in range(length):
            _probabilities(table, t)
        _forward(order, bounds, metrics, table, wrap, leak)
        _backward(order, bounds, metrics, table, wrap, leak)
        for lane in range(min(LANES, words - start)):
            evidence[start + lane] = table[length, 0, lane]
            for t in range(length):
                extrinsic[start + lane, t, 0] = table[t, _OUTPUT, lane]
                extrinsic[start + lane, t, 1] = table[t, _OUTPUT + 1, lane]
                information[start + lane, t - memory] = table[t, _OUTPUT + 2, lane]
