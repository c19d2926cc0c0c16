"""Steps whose backward pass keeps only their inputs: fused on the CPU, recomputed elsewhere."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils._pytree import tree_flatten, tree_unflatten

from diffura.kernels.switch import use_kernels

Result = TypeVar("Result")


def fits_kernels(*tensors: Tensor) -> bool:
    """`use_kernels`, for a step whose gradient has a kernel too."""
    with torch.no_grad():
        return all(use_kernels(each) for each in tensors)


def recomputed(step: Callable[..., Result], *inputs: Any) -> Result:
    """`step(*inputs)`, which draws nothing at random. The backward pass runs it again.

    Calls may nest, and tensors may come in lists and tuples. `torch.utils.checkpoint` would hold
    on to those, and aborts the process on a device that has no autocast.
    """
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return step(*inputs)
    leaves, structure = tree_flatten(inputs)
    others = {place: leaf for place, leaf in enumerate(leaves) if not isinstance(leaf, Tensor)}
    anchor = torch.zeros(0, device="cpu", requires_grad=True)
    kept = _Keep.apply(anchor, *(None if i in others else leaf for i, leaf in enumerate(leaves)))
    numbers, temporaries = itertools.count(), dict[int, Tensor]()

    def unpack(number: int) -> Tensor:
        if number not in temporaries:
            again = [others.get(i, leaf) for i, leaf in enumerate(kept.grad_fn.saved_tensors)]
            made: list[Tensor] = []
            collect = saved_tensors_hooks(lambda each: made.append(each.detach()), lambda x: x)
            with torch.enable_grad(), collect:
                step(*tree_unflatten(again, structure))
            temporaries.update(enumerate(made))
            made.clear()
        return temporaries.pop(number)

    with saved_tensors_hooks(lambda _: next(numbers), unpack):
        return step(*inputs)


class _Keep(torch.autograd.Function):
    """Saves tensors through autograd, so that an enclosing `recomputed` can drop them."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, *tensors: Tensor | None) -> Tensor:
        ctx.save_for_backward(*tensors)
        return anchor.clone()
