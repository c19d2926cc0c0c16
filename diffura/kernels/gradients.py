"""Steps whose backward pass keeps only their inputs: fused on the CPU, recomputed elsewhere."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.utils._pytree import tree_flatten, tree_unflatten

from diffura.kernels.switch import use_kernels

Result = TypeVar("Result")


def fits_kernels(*tensors: Tensor) -> bool:
    """`use_kernels`, for a step whose gradient has a kernel too."""
    with torch.no_grad():
        return all(use_kernels(each) for each in tensors)


def needs_gradient(*things: Tensor | nn.Module | None) -> bool:
    """Whether a gradient is being recorded for any of these tensors, or any module's parameter."""
    return torch.is_grad_enabled() and any(
        tensor.requires_grad
        for thing in things
        if thing is not None
        for tensor in ([thing] if isinstance(thing, Tensor) else thing.parameters())
    )


def same_draws(device: torch.device) -> Callable[[], AbstractContextManager[None]]:
    """A context in which torch's global generators repeat what they are about to draw now.

    A user's network with dropout then gives the same output when it is run a second time.
    """
    modules: list[tuple[Any, tuple[torch.device, ...]]] = [(torch, ())]
    if device.type in ("cuda", "xpu"):
        modules.append((torch.get_device_module(device), (device,)))

    def swap(states: list[Tensor]) -> list[Tensor]:
        before = [module.get_rng_state(*where) for module, where in modules]
        for (module, where), state in zip(modules, states, strict=False):
            module.set_rng_state(state, *where)
        return before

    then = swap([])

    @contextmanager
    def repeated() -> Iterator[None]:
        now = swap(then)
        try:
            yield
        finally:
            swap(now)

    return repeated


def recomputed(step: Callable[..., Result], *inputs: Any) -> Result:
    """`step(*inputs)`, which uses no generator of its own. The backward pass runs it again.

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
    draws = same_draws(next((leaf for leaf in leaves if isinstance(leaf, Tensor)), anchor).device)

    def unpack(number: int) -> Tensor:
        if number not in temporaries:
            again = [others.get(i, leaf) for i, leaf in enumerate(kept.grad_fn.saved_tensors)]
            made: list[Tensor] = []
            collect = saved_tensors_hooks(lambda each: made.append(each.detach()), lambda x: x)
            with torch.enable_grad(), collect, draws():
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
