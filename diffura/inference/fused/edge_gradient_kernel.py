"""The fused per-edge detector as a differentiable function, with a fused backward pass.

The forward pass keeps nothing. The backward pass runs it again to keep the edges of every
√steps-th step, then goes back step by step, each time replaying from the nearest of those.
`d_x` is the gradient of the loss in x, and arrays are laid out as in `edge_activity_kernel`.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffura.inference.fused.edge_activity_kernel import (
    Propagation,
    edge_memory,
    hear,
    load3,
    store3,
)
from diffura.kernels import flush_denormals
from diffura.kernels.compiler import f32, inline, kernel
from diffura.kernels.vectors import (
    LANES,
    aligned_zeros,
    exp,
    first_lane,
    lane_sum,
    load,
    maximum,
    splat,
    store,
    where_negative,
)


class FusedPropagation(torch.autograd.Function):
    """The arguments of `Propagation`, then `last` -> the beliefs of that many last steps."""

    @staticmethod
    @flush_denormals()
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Log-ratio [last, count]; information and precision [last, count, antennas]."""
        *inputs, last = arguments
        ctx.save_for_backward(*inputs)
        run = Propagation(*inputs)
        kept: list[tuple[np.ndarray, np.ndarray]] = []
        with edge_memory(*run.edge_shape) as edges:
            for step in range(len(run.dampings)):
                kept = [*kept, run.step(step, edges)][-last:]
        log_ratio, told = (torch.from_numpy(np.stack(each)) for each in zip(*kept, strict=True))
        return log_ratio, torch.complex(told[..., 0], told[..., 1]), told[..., 2].clone()

    @staticmethod
    @once_differentiable
    @flush_denormals()
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        """The gradients in y, the columns, the noise, the priors and the dampings."""
        y, columns, _, log_prior, dampings = inputs = ctx.saved_tensors
        d_ratio, d_information, d_precision = gradients
        d_told = torch.stack([d_information.real, d_information.imag, d_precision], -1)
        arrays = _go_back(Propagation(*inputs), d_ratio.contiguous().numpy(), d_told.numpy())
        d_matrix, d_totals, d_prior, d_scalars = map(torch.from_numpy, arrays)
        d_matrix = d_matrix.transpose(1, 2).flatten(2)[..., : len(y)]  # [count, 3, rows]
        d_totals = d_totals.permute(0, 3, 1, 4, 2).flatten(2, 3)[:, :, : len(y)]
        d_rows, d_start = d_totals.sum(0), d_totals[0, 2].sum(-1)
        active = log_prior.sigmoid()  # the first messages, and their variance at the rows
        d_active = d_matrix[:, 2].sum(-1) + columns.abs().square() @ d_start
        d_columns = torch.complex(d_matrix[:, 0], d_matrix[:, 1])
        return (
            torch.complex(d_rows[0], d_rows[1]),
            d_columns + 2 * active[:, None] * d_start * columns,
            d_rows[2].sum() + d_scalars[:, 1].sum(),
            d_prior + active * (1 - active) * d_active,
            d_scalars[: len(dampings), 0],
            None,
        )


def _go_back(run: Propagation, d_ratio: np.ndarray, d_told: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gradients in `run.matrix`, `run.totals`, the priors, and (damping, noise) by step."""
    steps, count = len(run.dampings), len(run.matrix)
    stride = math.ceil(math.sqrt(steps))
    starts = range(stride, steps, stride)
    d_matrix, d_totals = aligned_zeros(*run.matrix.shape), aligned_zeros(*run.totals.shape)
    d_prior, d_scalars = np.zeros(count, np.float32), np.zeros((steps, 2), np.float32)
    scratch = tuple(aligned_zeros(*part.shape) for part in run.scratch)
    unused = np.zeros_like(d_ratio[0]), np.zeros_like(d_told[0])
    with edge_memory(2 + len(starts), *run.edge_shape) as (edges, d_edges, *stored):
        matrices = [run.matrix.copy()]
        for start, target in zip(starts, stored, strict=True):
            for step in range(start - stride, start):
                run.step(step, edges)
            target[:] = edges
            matrices.append(run.matrix.copy())
        d_edges[:] = 0
        for step in reversed(range(steps)):
            run.matrix[:] = matrices[step // stride]
            if step >= stride:
                edges[:] = stored[step // stride - 1]
            for earlier in range(step - step % stride, step):
                run.step(earlier, edges)
            place = step - steps + len(d_ratio)
            d_beliefs = (d_ratio[place], d_told[place]) if place >= 0 else unused
            values = (run.matrix, edges, run.totals[step], run.scratch)
            slopes = (d_matrix, d_edges, d_totals[step], d_totals[step + 1], d_prior, scratch)
            d_scalars[step] = _step_back(values, slopes, d_beliefs, run.constants(step))
    return d_matrix, d_totals, d_prior, d_scalars


@inline
def _add3(array: Any, i: int, j: int, re: Any, im: Any, third: Any) -> None:
    old_re, old_im, old_third = load3(array, i, j)
    store3(array, i, j, old_re + re, old_im + im, old_third + third)


@inline
def _reply_back(column: Any, strip: int, own: Any, slopes: Any, both: Any, damping: Any) -> Any:
    """Back through `_reply`; returns the gradients in A, the new activity and the damping.

    The gradients in what the other rows tell each edge, and their sums, go to the second scratch.
    """
    (a_re, a_im, active), (edges, d_edges), d_following = column, own, slopes
    (answers, sums, _), (d_others, d_sums, _) = both
    power, keep = a_re * a_re + a_im * a_im, f32(1) - damping
    d_a_re, d_a_im, d_power, d_active, d_damping = splat(0), splat(0), splat(0), splat(0), splat(0)
    for m in range(edges.shape[1]):
        answer_re, answer_im, precision = load3(answers, strip, m)
        old_re, old_im, old_variance = load3(edges, strip, m)
        fresh = 1 / (1 + maximum(load(sums, (m, 2, 0)) - precision, 0))
        rest_re, rest_im = load(sums, (m, 0, 0)) - answer_re, load(sums, (m, 1, 0)) - answer_im
        move_re, move_im = fresh * rest_re - old_re, fresh * rest_im - old_im
        mean_re, mean_im = old_re + damping * move_re, old_im + damping * move_im
        variance, size = (
            keep * old_variance + damping * fresh,
            mean_re * mean_re + mean_im * mean_im,
        )

        d_left_re, d_left_im, d_total = load3(d_following, strip, m)
        back_re, back_im = a_re * d_left_re + a_im * d_left_im, a_re * d_left_im - a_im * d_left_re
        d_a_re -= d_left_re * mean_re + d_left_im * mean_im
        d_a_im -= d_left_im * mean_re - d_left_re * mean_im
        d_power += d_total * (variance + (1 - active) * size)
        d_total *= power
        d_active += d_total * (variance + (1 - 2 * active) * size)
        d_active -= back_re * mean_re + back_im * mean_im
        d_re, d_im, d_variance = load3(d_edges, strip, m)
        d_re += active * (2 * (1 - active) * d_total * mean_re - back_re)
        d_im += active * (2 * (1 - active) * d_total * mean_im - back_im)
        d_variance += active * d_total
        store3(d_edges, strip, m, keep * d_re, keep * d_im, keep * d_variance)
        d_damping += d_re * move_re + d_im * move_im + d_variance * (fresh - old_variance)
        weight = damping * fresh
        d_precision = -weight * fresh * (d_re * rest_re + d_im * rest_im + d_variance)
        d_rest = (weight * d_re, weight * d_im, d_precision)
        store3(d_others, strip, m, d_rest[0], d_rest[1], d_rest[2])
        for part in range(3):
            store(d_sums, (m, part, 0), load(d_sums, (m, part, 0)) + d_rest[part])
    d_a_re, d_a_im = d_a_re + 2 * d_power * a_re, d_a_im + 2 * d_power * a_im
    return active * d_a_re, active * d_a_im, d_active, d_damping


@inline
def _listen_back(column: Any, strip: int, own: Any, rows: Any, slopes: Any, noise: Any) -> Any:
    """Back through `_listen`; returns the gradients in A, the activity and the noise."""
    (a_re, a_im, active), (edges, d_edges), (totals, d_totals) = column, own, rows
    (d_others, d_sums, _), d_ratio = slopes
    power = a_re * a_re + a_im * a_im
    d_a_re, d_a_im, d_power, d_active, d_noise = splat(0), splat(0), splat(0), splat(0), splat(0)
    for m in range(edges.shape[1]):
        mean_re, mean_im, variance = load3(edges, strip, m)
        left_re, left_im, total = load3(totals, strip, m)
        own_re, own_im = a_re * mean_re - a_im * mean_im, a_re * mean_im + a_im * mean_re
        size = own_re * own_re + own_im * own_im
        unfloored = total - active * (power * variance + (1 - active) * size)
        spread = maximum(unfloored, noise)
        if_off, if_on = 1 / spread, 1 / (spread + power * variance)
        off_re, off_im = left_re + active * own_re, left_im + active * own_im
        on_re, on_im = (off_re - own_re) * if_on, (off_im - own_im) * if_on
        off_re, off_im = off_re * if_off, off_im * if_off

        d_re, d_im, d_precision = load3(d_others, strip, m)
        d_re, d_im = load(d_sums, (m, 0, 0)) - d_re, load(d_sums, (m, 1, 0)) - d_im
        d_precision = (load(d_sums, (m, 2, 0)) - d_precision) * if_off
        back_re, back_im = (
            (a_re * d_re - a_im * d_im) * if_off,
            (a_re * d_im + a_im * d_re) * if_off,
        )
        d_on = d_ratio * (on_re * on_re + on_im * on_im - if_on)  # in the variance if active
        d_spread = d_on + d_ratio * (if_off - off_re * off_re - off_im * off_im)
        d_spread -= back_re * off_re + back_im * off_im + d_precision * power * if_off
        d_total = where_negative(noise - unfloored, d_spread, 0)
        d_noise += d_spread - d_total
        d_left_re = back_re + 2 * d_ratio * (off_re - on_re)
        d_left_im = back_im + 2 * d_ratio * (off_im - on_im)
        _add3(d_totals, strip, m, d_left_re, d_left_im, d_total)
        doubt = 2 * d_total * active * (1 - active)
        d_own_re = active * d_left_re + 2 * d_ratio * on_re - doubt * own_re
        d_own_im = active * d_left_im + 2 * d_ratio * on_im - doubt * own_im
        d_active += d_left_re * own_re + d_left_im * own_im
        d_active -= d_total * (power * variance + (1 - 2 * active) * size)
        d_on -= d_total * active
        d_mean = a_re * d_own_re + a_im * d_own_im, a_re * d_own_im - a_im * d_own_re
        _add3(d_edges, strip, m, d_mean[0], d_mean[1], d_on * power)
        d_power += d_precision + d_on * variance
        d_a_re += off_re * d_re + off_im * d_im + d_own_re * mean_re + d_own_im * mean_im
        d_a_im += off_im * d_re - off_re * d_im + d_own_im * mean_re - d_own_re * mean_im
    return d_a_re + 2 * d_power * a_re, d_a_im + 2 * d_power * a_im, d_active, d_noise


@kernel
def _step_back(values: Any, slopes: Any, d_beliefs: Any, constants: Any) -> Any:
    """Take the gradients from after a step to before it; returns those in damping and noise."""
    (matrix, edges, totals, scratch), (noise, log_prior, damping, _) = values, constants
    d_matrix, d_edges, d_totals, d_following, d_prior, d_scratch = slopes
    (_, d_sums, d_odds), ratios = d_scratch, scratch[2]
    count, strips, antennas = edges.shape[:3]
    all_damping = all_noise = 0.0
    for index in range(count):
        own, both = (edges[index], d_edges[index]), (scratch, d_scratch)
        total = hear(matrix, index, own[0], totals, scratch, constants) + log_prior[index]
        d_damping, d_noise, d_total = splat(0), splat(0), splat(0)
        for m in range(antennas):
            for part in range(3):
                store(d_sums, (m, part, 0), splat(d_beliefs[1][index, m, part] / LANES))
        for strip in range(strips):
            a_re, a_im, active = load3(matrix, index, strip)
            odds = exp(load(ratios, (strip, 0)) - total)
            chance = 1 / (1 + odds)
            column = (a_re, a_im, active + damping * (chance - active))
            d_re, d_im, d_active, d_own = _reply_back(
                column, strip, own, d_following, both, damping
            )
            old_re, old_im, d_later = load3(d_matrix, index, strip)
            d_active += d_later
            store3(d_matrix, index, strip, old_re + d_re, old_im + d_im, (1 - damping) * d_active)
            d_damping += d_own + d_active * (chance - active)
            d_logit = damping * d_active * chance * (odds * chance)
            store(d_odds, (strip, 0), d_logit)
            d_total += d_logit
        for m in range(antennas):
            for part in range(3):
                store(d_sums, (m, part, 0), lane_sum(load(d_sums, (m, part, 0))))
        d_total = lane_sum(d_total)
        d_prior[index] += first_lane(d_total)
        for strip in range(strips):
            d_ratio = d_total - load(d_odds, (strip, 0)) + d_beliefs[0][index]
            column, rows = load3(matrix, index, strip), (totals, d_totals)
            found = _listen_back(column, strip, own, rows, (d_scratch, d_ratio), noise)
            _add3(d_matrix, index, strip, found[0], found[1], found[2])
            d_noise += found[3]
        all_damping += first_lane(lane_sum(d_damping))
        all_noise += first_lane(lane_sum(d_noise))
    return all_damping, all_noise
