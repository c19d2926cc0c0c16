"""Named constants of an algorithm that stay in their range while a gradient moves them.

They are clamped, not squashed through a sigmoid, so a paper's value on the edge of the range
(no damping, a degree fraction of zero) is held exactly and still has a gradient.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffura.errors import DiffuraError, require, require_int, require_real


class _InwardClamp(torch.autograd.Function):
    """A clamp that, outside the range, passes only the gradients that lead back into it."""

    @staticmethod
    def forward(ctx: Any, raw: Tensor, low: float, high: float) -> Tensor:
        ctx.save_for_backward(raw < low, raw > high)
        return raw.clamp(low, high)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        below, above = ctx.saved_tensors
        return grad.masked_fill((below & (grad > 0)) | (above & (grad < 0)), 0), None, None


def _clamp(raw: Tensor, low: float, high: float) -> Tensor:
    return _InwardClamp.apply(raw, low, high) if torch.is_grad_enabled() else raw.clamp(low, high)


class Learnable(nn.Module):
    """A constant that can be trained. `raw` is what the optimiser moves; `value()` is its meaning.

    Call it with the step's number, from 0. With `per_step`, the first axis runs over the steps,
    and steps past the end take the last entry.
    """

    loaded = False  #: whether a weights file has set it

    def __init__(self, raw: Tensor, per_step: bool = False) -> None:
        super().__init__()
        self.raw = nn.Parameter(raw)
        self.per_step = per_step

    def value(self) -> Tensor:
        """The constant in its own units, for all steps."""
        raise NotImplementedError

    def to_raw(self, value: Tensor) -> Tensor:
        """The inverse of `value`."""
        return value

    def forward(self, step: int = 0) -> Tensor:
        """The constant at one step."""
        value = self.value()
        return value[min(step, len(value) - 1)] if self.per_step else value

    @torch.no_grad()
    def assign(self, value: Tensor | float | Sequence[float], name: str = "the value") -> None:
        """Set the constant, in its own units. A single number goes to every step."""
        before = self.raw.clone()
        try:
            tensor = torch.as_tensor(value, dtype=self.raw.dtype, device=self.raw.device)
            self.raw.copy_(self.to_raw(tensor))
        except (TypeError, ValueError, RuntimeError) as error:
            shape = list(self.raw.shape)
            raise DiffuraError(f"{name} must be a number, or numbers of shape {shape}") from error
        if not torch.allclose(self.value(), tensor, rtol=2e-3, atol=1e-6):
            self.raw.copy_(before)
            raise DiffuraError(f"{name} is not finite, or is out of its range")

    @torch.no_grad()
    def project(self) -> None:
        """Move `raw` back into the range, after an optimiser step."""
        self.raw.copy_(self.to_raw(self.value()))


class Bounded(Learnable):
    """A number in [low, high]: one for all steps, or one for each of `steps`.

    `value` is a number, or a list with one number a step. `name` is what errors call it.
    """

    def __init__(
        self,
        name: str,
        value: float | Sequence[float],
        low: float,
        high: float,
        steps: int | None = None,
    ) -> None:
        if steps is not None:
            require_int("the number of steps", steps)
        if isinstance(value, Sequence) and not isinstance(value, str) and steps is not None:
            require(len(value) == steps, f"{name} has {len(value)} values for {steps} steps")
            values = torch.tensor([require_real(name, v, low, high) for v in value], device="cpu")
        else:
            shape = () if steps is None else (steps,)
            values = torch.full(shape, require_real(name, value, low, high), device="cpu")
        super().__init__(self.to_raw(values), per_step=steps is not None)
        self.low, self.high = low, high

    def value(self) -> Tensor:
        """The clamped number or numbers."""
        return _clamp(self.raw, self.low, self.high)


class Damping(Bounded):
    """The weight of the new value, from 0.01 to 1 (no damping)."""

    def __init__(self, name: str, value: float | Sequence[float], steps: int | None = None) -> None:
        super().__init__(name, value, 0.01, 1.0, steps)


class Positive(Bounded):
    """A positive number that is trained on a log scale, so that steps are relative."""

    def __init__(
        self,
        name: str,
        value: float | Sequence[float],
        steps: int | None = None,
        low: float = 1e-12,
        high: float = 1e12,
    ) -> None:
        super().__init__(name, value, low, high, steps)

    def to_raw(self, value: Tensor) -> Tensor:
        """The logarithm."""
        return value.log()

    def value(self) -> Tensor:
        """The exponential of the clamped logarithm."""
        return _clamp(self.raw, math.log(self.low), math.log(self.high)).exp()


class Scaled(Bounded):
    """A number that is trained in units of `unit`, so that one learning rate suits all sizes."""

    def __init__(
        self,
        name: str,
        value: float | Sequence[float],
        low: float,
        high: float,
        unit: float,
        steps: int | None = None,
    ) -> None:
        self.unit = unit
        super().__init__(name, value, low, high, steps)

    def to_raw(self, value: Tensor) -> Tensor:
        """The value in units."""
        return value / self.unit

    def value(self) -> Tensor:
        """The clamped number."""
        return _clamp(self.raw * self.unit, self.low, self.high)


class Simplex(Learnable):
    """Non-negative fractions that sum to 1."""

    def __init__(self, name: str, fractions: Sequence[float]) -> None:
        values = [require_real(f"each of {name}", fraction, 0, 1) for fraction in fractions]
        require(abs(sum(values) - 1) < 1e-3, f"{name} must sum to 1, not {sum(values):g}")
        super().__init__(torch.tensor(values, device="cpu"))

    def value(self) -> Tensor:
        """The clamped entries over their sum."""
        kept = _clamp(self.raw, 0.0, math.inf)
        return kept / kept.sum().clamp_min(1e-12)


def as_numbers(parts: Mapping[str, Learnable], given: Mapping[str, float]) -> dict[str, float]:
    """Single constants as plain numbers, for one wait. These pass no gradient back.

    A constant that still holds its `given` value comes as that, free of float32's rounding.
    """
    values = torch.stack([part.value() for part in parts.values()]).tolist()
    return {
        name: given[name] if math.isclose(value, given[name], rel_tol=1e-6) else value
        for name, value in zip(parts, values, strict=True)
    }


def damp(old: Tensor, new: Tensor, damping: Tensor | float) -> Tensor:
    """Mix `new` into `old`; `damping` is the weight of the new value."""
    return old + damping * (new - old)


def current_name(module: nn.Module, name: str) -> str:
    """Today's dotted name of what a stored file calls `name`, below `module`.

    A module that moves a constant or a part declares it, with paths that start at itself:
    `former_names = {"damping": "step.damping"}`.
    """
    for path, part in module.named_modules():  # outer ones first
        above = f"{path}." if path else ""
        for old, new in getattr(part, "former_names", {}).items():
            moved = f"{name}.".startswith(f"{above}{new}.") and new.startswith(f"{old}.")
            if f"{name}.".startswith(f"{above}{old}.") and not moved:
                name = above + new + name.removeprefix(above + old)
                break
    return name


def learnables(module: nn.Module) -> dict[str, Learnable]:
    """Every learnable constant below `module`, by dotted name."""
    return {name: part for name, part in module.named_modules() if isinstance(part, Learnable)}
