"""The fused twin of `EdgeActivityDetector` with diagonal covariances.

A step passes over the edges once: each column reads its messages, answers, and adds its share to
the next step's totals while it is in the cache. The lanes are rows of A, padded with zeros to
whole strips. An axis of size 3 holds a real part, an imaginary part and a real number beside them.
"""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    exp,
    first_lane,
    lane_sum,
    load,
    log,
    maximum,
    padded,
    prefetch,
    splat,
    store,
)

_spare = threading.local()  # mapping fresh memory for the edges costs as much as ten steps
if hasattr(os, "register_at_fork"):  # copying the parent's pages on write would cost more still
    os.register_at_fork(after_in_child=lambda: vars(_spare).clear())


@contextmanager
def edge_memory(*shape: int) -> Iterator[np.ndarray]:
    """An array with any content, whose memory is used again by the next call."""
    memory = vars(_spare).pop("memory", None)
    if memory is None or len(memory) < math.prod(shape):
        memory = aligned_zeros(math.prod(shape))
    yield memory[: math.prod(shape)].reshape(shape)
    _spare.memory = memory


class Propagation:
    """One frame: y [rows, antennas], `columns` [count, rows] and their prior log-odds [count]."""

    def __init__(
        self, y: Tensor, columns: Tensor, noise: Tensor, log_prior: Tensor, dampings: Tensor
    ) -> None:
        self.noise, self.dampings = f32(noise.item()), [*dampings.tolist(), 0.0]
        self.log_prior = log_prior.detach().float().contiguous().numpy()
        self.active = log_prior.detach().float().sigmoid().numpy()
        #: A, and each edge's probability of being active.
        self.matrix = in_strips(columns, self.active[:, None])
        self.observed = in_strips(y.mT, self.noise).swapaxes(0, 1)
        self.edge_shape = (len(columns), *self.observed.shape)
        #: The residual and its variance before each step.
        self.totals = aligned_zeros(len(self.dampings) + 1, *self.observed.shape)
        self.totals[0] = self.observed
        energies = np.square(self.matrix[:, :, 0]) + np.square(self.matrix[:, :, 1])
        self.totals[0, :, :, 2] += np.einsum("k,ksl->sl", self.active, energies)[:, None]
        strips, antennas = self.observed.shape[:2]
        sums, ratios = aligned_zeros(antennas, 3, LANES), aligned_zeros(strips, LANES)
        self.scratch = (aligned_zeros(*self.observed.shape), sums, ratios)

    def step(self, step: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move `edges` on; returns the log-ratios [count] and the beliefs [count, antennas, 3]."""
        count, _, antennas = edges.shape[:3]
        told = np.empty(count, np.float32), np.empty((count, antennas, 3), np.float32)
        self.totals[step + 1] = self.observed
        rows = (self.totals[step], self.totals[step + 1])
        _step(self.matrix, edges, rows, told, self.scratch, self.constants(step))
        return told

    def constants(self, step: int) -> tuple[Any, ...]:
        """The noise, the priors, the damping, and whether the edges are yet to be set."""
        return self.noise, self.log_prior, f32(self.dampings[step]), step == 0


def in_strips(values: Tensor, third: Any) -> np.ndarray:
    """Complex [count, rows] and real numbers beside them -> [count, strips, 3, lanes]."""
    count, rows = values.shape
    parts = np.zeros((count, 3, padded(rows)), np.float32)
    parts[:, :2, :rows] = torch.view_as_real(values.detach().resolve_conj()).mT.numpy()
    parts[:, 2] = third
    return np.ascontiguousarray(parts.reshape(count, 3, -1, LANES).swapaxes(1, 2))


@inline
def load3(array: Any, i: int, j: int) -> Any:
    """The three vectors at [i, j]."""
    return load(array, (i, j, 0, 0)), load(array, (i, j, 1, 0)), load(array, (i, j, 2, 0))


@inline
def store3(array: Any, i: int, j: int, re: Any, im: Any, third: Any) -> None:
    """The inverse of `load3`."""
    store(array, (i, j, 0, 0), re)
    store(array, (i, j, 1, 0), im)
    store(array, (i, j, 2, 0), third)


@inline
def _listen(column: Any, strip: int, edges: Any, totals: Any, scratch: Any, noise: Any) -> Any:
    """(20) and (21) for one strip of a column go to `scratch`; returns (26)."""
    (a_re, a_im, active), (answers, sums, _) = column, scratch
    power, ratio, product = a_re * a_re + a_im * a_im, splat(0), splat(1)
    for m in range(edges.shape[1]):
        mean_re, mean_im, variance = load3(edges, strip, m)
        left_re, left_im, total = load3(totals, strip, m)
        own_re, own_im = a_re * mean_re - a_im * mean_im, a_re * mean_im + a_im * mean_re
        doubt = (1 - active) * (own_re * own_re + own_im * own_im)
        spread = maximum(total - active * (power * variance + doubt), noise)
        off_re, off_im = left_re + active * own_re, left_im + active * own_im
        on_re, on_im = off_re - own_re, off_im - own_im
        if_off, if_on = 1 / spread, 1 / (spread + power * variance)
        off_re, off_im, off = off_re * if_off, off_im * if_off, off_re * off_re + off_im * off_im
        ratio += off * if_off - (on_re * on_re + on_im * on_im) * if_on
        product *= spread * if_on
        if m % 4 == 3:  # one logarithm serves four antennas
            ratio, product = ratio + log(maximum(product, 1e-36)), splat(1)
        answer = (a_re * off_re + a_im * off_im, a_re * off_im - a_im * off_re, power * if_off)
        store3(answers, strip, m, answer[0], answer[1], answer[2])
        for part in range(3):
            store(sums, (m, part, 0), load(sums, (m, part, 0)) + answer[part])
    return ratio + log(maximum(product, 1e-36))


@inline
def _reply(column: Any, strip: int, both: Any, following: Any, scratch: Any, damping: Any) -> None:
    """(28) and (29) for one strip of a column, and their terms of (16) and (19).

    All that it reads is in the cache, so it also fetches the edges of the next column.
    """
    (a_re, a_im, active), (answers, sums, _), (edges, upcoming) = column, scratch, both
    a_re, a_im, power = active * a_re, active * a_im, active * (a_re * a_re + a_im * a_im)
    keep = f32(1) - damping
    for m in range(edges.shape[1]):
        for part in range(3):
            prefetch(upcoming, (strip, m, part, 0))
        answer_re, answer_im, precision = load3(answers, strip, m)
        mean_re, mean_im, variance = load3(edges, strip, m)
        fresh = damping / (1 + maximum(load(sums, (m, 2, 0)) - precision, 0))
        mean_re = keep * mean_re + fresh * (load(sums, (m, 0, 0)) - answer_re)
        mean_im = keep * mean_im + fresh * (load(sums, (m, 1, 0)) - answer_im)
        variance = keep * variance + fresh
        store3(edges, strip, m, mean_re, mean_im, variance)
        left_re, left_im, total = load3(following, strip, m)
        left_re = left_re - a_re * mean_re + a_im * mean_im
        left_im = left_im - a_re * mean_im - a_im * mean_re
        total += power * (variance + (1 - active) * (mean_re * mean_re + mean_im * mean_im))
        store3(following, strip, m, left_re, left_im, total)


@inline
def hear(matrix: Any, index: int, own: Any, totals: Any, scratch: Any, constants: Any) -> Any:
    """All that the rows tell one column: sums in every lane of `scratch`, and the log-ratio."""
    (_, sums, ratios), (noise, _, _, first), total = scratch, constants, splat(0)
    strips, antennas = own.shape[:2]
    for m in range(antennas):
        for part in range(3):
            store(sums, (m, part, 0), splat(0))
    for strip in range(strips):
        for m in range(antennas if first else 0):
            store3(own, strip, m, splat(0), splat(0), splat(1))
        ratio = _listen(load3(matrix, index, strip), strip, own, totals, scratch, noise)
        store(ratios, (strip, 0), ratio)
        total += ratio
    for m in range(antennas):
        for part in range(3):
            store(sums, (m, part, 0), lane_sum(load(sums, (m, part, 0))))
    return lane_sum(total)


@kernel
def _step(matrix: Any, edges: Any, rows: Any, outputs: Any, scratch: Any, constants: Any) -> None:
    (totals, following), (log_ratio, beliefs), (_, sums, ratios) = rows, outputs, scratch
    _, log_prior, damping, _ = constants
    count, strips, antennas = edges.shape[:3]
    for index in range(count):
        own, upcoming = edges[index], edges[min(index + 1, count - 1)]
        total = hear(matrix, index, own, totals, scratch, constants)
        log_ratio[index] = first_lane(total)
        for m in range(antennas):
            for part in range(3):
                beliefs[index, m, part] = sums[m, part, 0]
        for strip in range(strips if damping > 0 else 0):  # the last step needs no reply
            a_re, a_im, active = load3(matrix, index, strip)
            odds = exp(load(ratios, (strip, 0)) - total - log_prior[index])
            active += damping * (1 / (1 + odds) - active)
            store(matrix, (index, strip, 2, 0), active)
            _reply((a_re, a_im, active), strip, (own, upcoming), following, scratch, damping)
