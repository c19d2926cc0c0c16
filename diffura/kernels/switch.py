"""The choice between the torch path, which is the definition, and the fused kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from operator import itemgetter

import torch
from torch import Tensor, nn

_plain: ContextVar[bool] = ContextVar("plain_torch", default=False)


def use_kernels(tensor: Tensor, *replaced: nn.Module | None) -> bool:
    """Whether a kernel may process `tensor`: single precision, on the CPU, no gradient needed.

    `replaced` are the modules whose methods the kernel stands in for. They must pass `is_stock`.
    """
    return (
        not torch.compiler.is_compiling()  # first: the compiler cannot trace a ContextVar
        and not _plain.get()
        and not torch.is_grad_enabled()
        and tensor.device.type == "cpu"
        and tensor.dtype not in (torch.float64, torch.complex128)
        and is_stock(*replaced)
    )


def is_stock(*modules: nn.Module | None, children: bool = True) -> bool:
    """Whether these modules compute what diffura's source says, so that a shortcut may skip them.

    A module is not stock if it is of a user's class, has a hook, or has had a method replaced.
    With `children`, the same holds for every module inside it. None counts as stock.
    """
    for module in modules:
        if module is None:
            continue
        kind, own = type(module), vars(module)
        methods = _methods_of_stock_class(kind)  # type: ignore[arg-type]
        if methods is None or any(_hooks(own)) or not methods.isdisjoint(own):
            return False
        if not _is_ours(kind.forward):
            return False
        if children and (inside := own["_modules"]) and not is_stock(*inside.values()):
            return False
    return True


_hooks = itemgetter(
    "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
)


@lru_cache(maxsize=1024)
def _is_ours(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith(("diffura.", "torch."))


@cache
def _methods_of_stock_class(kind: type) -> frozenset[str] | None:
    if not (kind.__module__.startswith("diffura.") or kind in (nn.ModuleDict, nn.ModuleList)):
        return None
    return frozenset(name for name in dir(kind) if callable(getattr(kind, name, None)))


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
