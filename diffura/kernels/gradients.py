"""Steps whose backward pass keeps only their inputs: fused on the CPU, recomputed elsewhere."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from diffura.kernels.switch import use_kernels

Result = TypeVar("Result")


def fits_kernels(*tensors: Tensor) -> bool:
    """`use_kernels`, for a step whose gradient has a kernel too."""
    with torch.no_grad():
        return all(use_kernels(each) for each in tensors)


def recomputed(step: Callable[..., Result], *inputs: Tensor) -> Result:
    """`step(*inputs)`, which draws nothing at random. The backward pass runs it again."""
    if not torch.is_grad_enabled():
        return step(*inputs)
    return checkpoint(step, *inputs, use_reentrant=False, preserve_rng_state=False)
