"""Both recursions of BCJR on a shift register's trellis, with their backward pass written out.

With the states' bits reversed, the backward recursion has the form of the forward one. So the two
are one loop over a leading axis of two directions, at five tensor operations a step.
"""

from collections import deque
from typing import Any

import torch
from torch import Tensor

#: Added to every state's probability at each step. No path ever dies, so no metric is -inf and
#: no gradient NaN, whatever the input; LLRs saturate near 40.
LEAK = 1e-18


def sweep(weights: Tensor, branches: Tensor, start: Tensor, last: int) -> tuple[Tensor, Tensor]:
    """The normalised metrics around at least the `last` steps, and those steps' normalisers.

    `weights` [steps, kinds, words] are the probabilities of each kind of branch. `branches`, int64
    [2 oldest bits, 2 directions, 2 newest bits, states/2], gives the kind of the branch from state
    2b + oldest to state b + newest · states/2. `start` is [2, states, starts]. The results are
    [kept + 1, 2, states, starts, words] and [kept, 2, 1, 1, words]. A gradient keeps all steps.
    """
    if not (torch.is_grad_enabled() and weights.requires_grad):
        return _recurse(weights, branches, start, last)
    return _Sweep.apply(weights, branches, start)


def _gathered(weights: Tensor, branches: Tensor) -> Tensor:
    """One step's [kinds, words] -> [*branches.shape, 1, words]."""
    return weights.index_select(0, branches.flatten()).unflatten(0, (*branches.shape, 1))


def _butterflies(metric: Tensor) -> Tensor:
    """[direction, states, starts, words] -> [direction, 1, states/2, oldest, starts, words]."""
    return metric.unflatten(1, (1, -1, 2))


def _recurse(weights: Tensor, branches: Tensor, start: Tensor, last: int) -> tuple[Tensor, Tensor]:
    leak = weights.new_full((), LEAK)
    metrics = deque([start[..., None].expand(-1, -1, -1, weights.shape[-1])], last + 1)
    totals = []
    for step in weights.unbind():
        from_even, from_odd = _gathered(step, branches).unbind()
        even, odd = _butterflies(metrics[-1]).unbind(3)
        metric = torch.addcmul(torch.addcmul(leak, from_even, even), from_odd, odd).flatten(1, 2)
        totals.append(metric.sum((1, 2), keepdim=True))
        metrics.append(metric / totals[-1])
    return torch.stack(list(metrics)), torch.stack(totals[-last:])


class _Sweep(torch.autograd.Function):
    """`_recurse`, keeping nothing but its results. The adjoint is the same recursion, reversed."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, branches: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        return _recurse(weights, branches, start, len(weights))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:2], *output)

    @staticmethod
    def backward(ctx: Any, of_metrics: Tensor, of_totals: Tensor) -> tuple[Tensor, None, None]:
        weights, branches, metrics, totals = ctx.saved_tensors
        branches = branches.movedim(0, 3).contiguous()  # in the order of `_butterflies`
        kinds = torch.arange(weights.shape[1], device=weights.device)
        by_kind = (kinds[:, None] == branches.flatten()).to(weights)
        of_logs = of_totals * totals
        adjoint, of_weights = of_metrics[-1], []
        for step in reversed(range(len(weights))):
            shared = (adjoint * metrics[step + 1]).sum((1, 2), keepdim=True) - of_logs[step]
            raw = ((adjoint - shared) / totals[step]).unflatten(1, (2, -1, 1))  # not normalised
            of_branches = raw * _butterflies(metrics[step])
            of_weights.append(by_kind @ of_branches.flatten(0, 3).flatten(1))
            low, high = _gathered(weights[step], branches).unbind(1)
            adjoint = of_metrics[step].unflatten(1, (-1, 2))
            adjoint = torch.addcmul(adjoint, low, raw[:, 0])
            adjoint = torch.addcmul(adjoint, high, raw[:, 1]).flatten(1, 2)
        by_start = torch.stack(of_weights[::-1]).unflatten(-1, metrics.shape[-2:])
        return by_start.sum(-2), None, None
