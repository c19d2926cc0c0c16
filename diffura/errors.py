"""The error for bad input, and the checks that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from diffura import machine


class DiffuraError(ValueError):
    """Bad input. The message is one line that names the cause; the command prints just that."""


class DiffuraWarning(UserWarning):
    """The run goes on, but its result may not be what the user wants."""


def require(condition: object, message: str) -> None:
    """Raise `DiffuraError(message)` unless `condition` holds."""
    if not condition:
        raise DiffuraError(message)


def require_int(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return `value` if it is a whole number in [low, high]."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise DiffuraError(f"{name} must be a whole number {span}, not {value!r}")


def require_real(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, open_: bool = False
) -> float:
    """Return `value` if it is a finite number in [low, high], or in (low, high) with `open_`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low < number < high if open_ else low <= number <= high):
            return number
    span = f" in ({low:g}, {high:g})" if open_ else f" in [{low:g}, {high:g}]"
    if math.isinf(low) and math.isinf(high):
        span = ""
    raise DiffuraError(f"{name} must be a finite number{span}, not {value!r}")


def require_bool(name: str, value: object) -> bool:
    """Return `value` if it is true or false; a word such as "flase" would count as true."""
    if not isinstance(value, bool):
        raise DiffuraError(f"{name} must be true or false, not {value!r}")
    return value


def require_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise DiffuraError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def require_memory(what: str, size_bytes: float, device: object = "cpu") -> None:
    """Refuse `what` before it is allocated if it needs more memory than the torch `device` has."""
    total, owner = machine.memory(device)
    require(
        size_bytes <= total,
        f"{what} needs about {size_bytes / 1e9:.3g} GB of memory, "
        f"and {owner} has {total / 1e9:.3g} GB",
    )
