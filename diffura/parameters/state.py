"""The ordinary parameters and buffers of a user's modules, and their training mode."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from diffura.errors import DiffuraError, require
from diffura.parameters.bounded import learnables


def listing(names: Collection[str], most: int = 40) -> str:
    """Names for a message of one line."""
    more = len(names) - most
    return ", ".join([*names][:most]) + f" and {more} more" * (more > 0)


def is_users(module: nn.Module) -> bool:
    """Whether a module is of a class that diffura's own receivers do not use."""
    kind = type(module)
    return not (kind.__module__.startswith("diffura.") or kind in (nn.ModuleDict, nn.ModuleList))


def plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The `state_dict` without the learnable constants, each tensor under its first name."""
    seen, found = {id(part.raw) for part in learnables(module).values()}, {}
    for name, value in module.state_dict(keep_vars=True).items():
        if isinstance(value, Tensor) and id(value) not in seen:
            seen.add(id(value))
            found[name] = value
    return found


def load_tensors(module: nn.Module, values: Mapping[str, Tensor], source: str) -> None:
    """Set these entries of the module's `state_dict`, or none if one of them does not fit."""
    present = module.state_dict(keep_vars=True)
    for name, value in values.items():
        require(name in present, f"{name} is in {source}, but not in {type(module).__name__}")
        own, where = present[name], f"{name} in {source}"
        if not is_lazy(own) and value.shape != own.shape:
            raise DiffuraError(
                f"{where} has shape {list(value.shape)}, but the module needs {list(own.shape)}"
            )
        require(own.is_complex() or not value.is_complex(), f"{where} is complex, and must be real")
        finite = not isinstance(own, nn.Parameter) or value.to(own.dtype).isfinite().all()
        require(finite, f"{where} is not finite")
    if values:
        module.load_state_dict(values, strict=False)


@contextmanager
def keeping_modes(module: nn.Module) -> Iterator[None]:
    """Give every module its training mode back at the end."""
    before = [(each, each.training) for each in module.modules()]
    try:
        yield
    finally:
        for each, training in before:  # outer ones first
            if each.training != training:
                each.train(training)


def _has_users_in_training(module: nn.Module | None) -> bool:
    """It runs for every frame, and `Module.modules` takes several times as long."""
    return module is not None and (
        (module.training and is_users(module))
        or any(map(_has_users_in_training, module._modules.values()))
    )


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Hold the user's modules in evaluation mode. diffura's own have no modes."""
    if not _has_users_in_training(module):
        yield
        return
    with keeping_modes(module):
        module.eval()
        yield
