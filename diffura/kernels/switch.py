"""The choice between the torch path, which is the definition, and the fused kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_plain: ContextVar[bool] = ContextVar("plain_torch", default=False)


def use_kernels(tensor: Tensor) -> bool:
    """Whether a kernel may process `tensor`: single precision, on the CPU, no gradient needed."""
    return (
        not torch.compiler.is_compiling()  # first: the compiler cannot trace a ContextVar
        and not _plain.get()
        and not torch.is_grad_enabled()
        and tensor.device.type == "cpu"
        and tensor.dtype not in (torch.float64, torch.complex128)
    )


@contextmanager
def plain_torch(enabled: bool = True) -> Iterator[None]:
    """Run the torch path even where a kernel could stand in."""
    token = _plain.set(enabled)
    try:
        yield
    finally:
        _plain.reset(token)


@contextmanager
def flush_denormals() -> Iterator[None]:
    """Treat denormal numbers as zero on this thread; they slow message passing many times."""
    was_on = (torch.tensor(1e-30, dtype=torch.float32, device="cpu") * 1e-10).item() == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_on)
