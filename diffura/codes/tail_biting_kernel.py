"""Wrap-around BCJR with a word in each vector lane."""

from functools import lru_cache
from threading import get_ident
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import LANES, aligned_zeros, exp, load, log, splat, store

_Workspace: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@lru_cache(maxsize=8)
def _workspace(labels: bytes, length: int, outputs: int, _thread: int) -> _Workspace:
    """The butterflies' offsets sorted by kind, where each kind's begin, a tree, and scratch arrays.

    The tree holds the labels' prefixes, each as (its parent, 2 · its last output + that bit), with
    the root first and the kinds last. A row of `metrics` is a step, with a vector for each state.
    """
    values = np.frombuffer(labels, np.int64)
    kinds = np.union1d(values, 2**outputs - 1 - values)
    order = np.argsort(values, kind="stable")
    bounds = np.append(np.searchsorted(values[order], kinds), len(values))
    places, tree = {(0, 0): 0}, [(0, 0)]
    for output in range(outputs):
        for prefix in np.unique(kinds >> (outputs - 1 - output)).tolist():
            places[output + 1, prefix] = len(tree)
            tree.append((places[output, prefix >> 1], 2 * output + (prefix & 1)))
    metrics = aligned_zeros(length + 3, 2 * len(values) * LANES)
    table = aligned_zeros(length + 1, len(tree) + 2 * outputs + 2, LANES)
    return order * LANES, bounds, np.array(tree), metrics, table


def decode_arrays(
    words: np.ndarray, labels: np.ndarray, wrap: int, leak: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`decode_words` for C-ordered float32 [words, length, outputs]."""
    extrinsic, information = np.empty_like(words), np.empty(words.shape[:2], np.float32)
    evidence = np.empty(len(words), np.float32)
    space = _workspace(labels.tobytes(), *words.shape[1:], get_ident())
    memory = len(labels).bit_length()
    _decode(words, extrinsic, information, evidence, *space, memory, wrap, f32(leak))
    return extrinsic, information, evidence


def decode_words(llr: Tensor, labels: Tensor, wrap: int, leak: float) -> tuple[Tensor, ...]:
    """`TailBitingCode.decode`: the extrinsic LLRs, the information LLRs and the log evidence."""
    shape = tuple(llr.shape)
    words = np.ascontiguousarray(llr.detach().numpy(), np.float32).reshape(-1, *shape[-2:])
    results = zip(decode_arrays(words, labels.numpy(), wrap, leak), (0, 1, 2), strict=True)
    return tuple(torch.from_numpy(part.reshape(shape[: len(shape) - n])) for part, n in results)


# `table[t]` holds the probability of each node of the tree. Then come those of each output's two
# values, which end as its extrinsic LLR, then alpha's normaliser, and the oldest bit's LLR.


@inline
def _probabilities(tree: np.ndarray, table: np.ndarray, t: int) -> None:
    bits = len(tree)
    for slot in range(bits, table.shape[1] - 2, 2):
        odds = exp(load(table, (t, slot, 0)))
        one = 1 / (1 + odds)
        store(table, (t, slot, 0), odds * one)
        store(table, (t, slot + 1, 0), one)
    store(table, (t, 0, 0), 1)
    for node in range(1, len(tree)):
        parent = load(table, (t, tree[node, 0], 0))
        store(table, (t, node, 0), parent * load(table, (t, bits + tree[node, 1], 0)))


@inline
def _log_ratio(zero: Any, one: Any, leak: float) -> Any:
    return log(zero + leak * leak) - log(one + leak * leak)


@inline
def _forward(
    order: np.ndarray,
    bounds: np.ndarray,
    tree: np.ndarray,
    metrics: np.ndarray,
    table: np.ndarray,
    wrap: int,
    leak: float,
) -> None:
    """Leave alpha in `metrics[:length]`, its normalisers in `table`, and log Z after them."""
    length, half = len(table) - 1, len(order) * LANES
    kinds, last, normaliser = len(bounds) - 1, len(tree) - 1, table.shape[1] - 2
    source = length + 1 + (wrap & 1) if wrap else 0
    for at in range(0, 2 * half, LANES):
        store(metrics, (source, at), 1)
    scale, evidence = splat(0.5 / len(order)), splat(0)
    for step in range(-wrap, length):
        t = step % length
        target = step + 1 if step >= -1 else length + 1 + (~step & 1)
        store(table, (t, normaliser, 0), scale)
        total = splat(0)
        for kind in range(kinds):
            straight = load(table, (t, last + 1 - kinds + kind, 0)) * scale
            crossed = load(table, (t, last - kind, 0)) * scale
            for position in range(bounds[kind], bounds[kind + 1]):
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
    store(table, (length, normaliser, 0), evidence)


@inline
def _backward(
    order: np.ndarray,
    bounds: np.ndarray,
    tree: np.ndarray,
    metrics: np.ndarray,
    table: np.ndarray,
    wrap: int,
    leak: float,
) -> None:
    """Run beta, and leave each step's output LLRs in `table`."""
    length, half = len(table) - 1, len(order) * LANES
    kinds, last, normaliser = len(bounds) - 1, len(tree) - 1, table.shape[1] - 2
    source, target = length + 1, length + 2
    for at in range(0, 2 * half, LANES):
        store(metrics, (source, at), 1)
    scale = splat(0.5 / len(order))
    for step in range(length + wrap - 1, -1, -1):
        t = step % length
        total = oldest_zero = oldest_one = splat(0)
        for slot in range(normaliser):
            store(table, (length, slot, 0), 0)
        for kind in range(kinds):
            straight = load(table, (t, last + 1 - kinds + kind, 0)) * scale
            crossed = load(table, (t, last - kind, 0)) * scale
            even_low = even_high = odd_low = odd_high = splat(0)
            for position in range(bounds[kind], bounds[kind + 1]):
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
            _add(table, last + 1 - kinds + kind, even_low + odd_high)
            _add(table, last - kind, even_high + odd_low)
        if step < length:
            alpha_scale = load(table, (t, normaliser, 0))
            _outputs(tree, table, t, alpha_scale * scale, leak)
            oldest = _log_ratio(oldest_zero * alpha_scale, oldest_one * alpha_scale, leak)
            store(table, (t, normaliser + 1, 0), oldest)
        source, target, scale = target, source, 1 / total


@inline
def _add(table: np.ndarray, slot: int, value: Any) -> None:
    place = (len(table) - 1, slot, 0)
    store(table, place, load(table, place) + value)


@inline
def _outputs(tree: np.ndarray, table: np.ndarray, t: int, scale: Any, leak: float) -> None:
    """The extrinsic LLRs, from each kind's sum in the last row, passed up the tree."""
    sums, bits = len(table) - 1, len(tree)
    for node in range(len(tree) - 1, 0, -1):
        parent, slot, below = tree[node, 0], bits + tree[node, 1], load(table, (sums, node, 0))
        _add(table, slot, load(table, (t, parent, 0)) * below)
        _add(table, parent, load(table, (t, slot, 0)) * below)
    for slot in range(bits, table.shape[1] - 2, 2):
        zero, one = load(table, (sums, slot, 0)), load(table, (sums, slot + 1, 0))
        store(table, (t, slot, 0), _log_ratio(zero * scale, one * scale, leak))


@kernel
def _decode(
    llr: np.ndarray,
    extrinsic: np.ndarray,
    information: np.ndarray,
    evidence: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    tree: np.ndarray,
    metrics: np.ndarray,
    table: np.ndarray,
    memory: int,
    wrap: int,
    leak: float,
) -> None:
    words, length, outputs = llr.shape
    bits, oldest = len(tree), table.shape[1] - 1
    for start in range(0, words, LANES):
        for lane in range(LANES):
            word = min(start + lane, words - 1)
            for output in range(outputs):
                for t in range(length):
                    table[t, bits + 2 * output, lane] = llr[word, t, output]
        for t in range(length):
            _probabilities(tree, table, t)
        _forward(order, bounds, tree, metrics, table, wrap, leak)
        _backward(order, bounds, tree, metrics, table, wrap, leak)
        for lane in range(min(LANES, words - start)):
            evidence[start + lane] = table[length, oldest - 1, lane]
            for output in range(outputs):
                for t in range(length):
                    extrinsic[start + lane, t, output] = table[t, bits + 2 * output, lane]
            for t in range(length):
                information[start + lane, t - memory] = table[t, oldest, lane]
