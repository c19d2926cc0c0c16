"""What `task=tune` searches: config keys, and a ramp over the steps for each constant."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from torch import nn

from diffura.errors import DiffuraError, require
from diffura.learning.selection import select, short_names
from diffura.parameters import Bounded, Damping, Positive, learnables

Choice = dict[str, Any]  #: dimension -> value
_ENDS = (" first", " last")  # the dimensions of a constant that has a value for each step
_LARGEST = 1e15  # end of a range: whole numbers are still exact as floats


@dataclass(frozen=True)
class Space:
    """The dimensions, and the point in them that the configuration has as it stands."""

    dimensions: dict[str, BaseDistribution]
    start: Choice
    keys: frozenset[str]  #: the dimensions that are config keys

    def words(self, choice: Choice) -> list[str]:
        """The overrides that set the choice's config keys."""
        return [f"{key}={json.dumps(value)}" for key, value in choice.items() if key in self.keys]

    def assign(self, link: nn.Module, choice: Choice) -> set[str]:
        """Set the constants, and return their names. A positive one ramps geometrically."""
        names = set()
        for dimension in choice.keys() - self.keys:
            if not dimension.endswith(_ENDS[1]):
                pattern = dimension.removesuffix(_ENDS[0])
                ends = torch.tensor([choice[dimension], choice.get(pattern + _ENDS[1], 0.0)])
                for name, part in select(link, pattern, "tune.space").items():
                    value = ends[0]
                    if part.per_step and dimension != pattern:
                        first, last = (ends.log() if isinstance(part, Positive) else ends).tolist()
                        value = torch.linspace(first, last, len(part.raw))
                        value = value.exp() if isinstance(part, Positive) else value
                    part.assign(value, f"{name} in tune.space")
                    names.add(name)
        return names


def build_space(
    listed: dict[str, Any], link: nn.Module, setting: Callable[[str], Any], depth_key: str
) -> Space:
    """The space that `tune.space` lists; if that is empty, the depth and the receiver's constants.

    `setting` gives a config key's value, or raises KeyError.
    """
    entries = dict(_flattened(listed)) or _default_entries(link, setting, depth_key)
    dimensions: dict[str, BaseDistribution] = {}
    start: Choice = {}
    keys = set()
    for name, values in entries.items():
        try:
            start[name] = setting(name)
            dimensions[name] = _distribution(name, values, whole=not isinstance(start[name], float))
            keys.add(name)
        except KeyError:
            part = _constant(link, name)
            current = part.value().flatten().tolist()
            ends = _ENDS if part.per_step and (len(current) > 1 or depth_key in entries) else [""]
            for end, value in zip(ends, (current[0], current[-1]), strict=False):
                start[name + end] = value
                dimensions[name + end] = _distribution(
                    name, _around(part) if values == "auto" else values, whole=False
                )
                _require_in_range(name, dimensions[name + end], part)
    require(dimensions, "there is nothing to tune; name keys or constants in tune.space")
    return Space(dimensions, start, frozenset(keys))


def _flattened(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The command line makes a section of each part of a dotted key."""
    for key, value in node.items():
        if isinstance(value, dict) and value and "choices" not in value:
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _constant(link: nn.Module, name: str) -> Bounded:
    try:
        part = next(iter(select(link, name, "tune.space").values()))
    except DiffuraError as error:
        raise DiffuraError(f"{error}; nor is it a config key") from error
    if not isinstance(part, Bounded):
        raise DiffuraError(f"tune.space: {name} is not a number; task=train learns it")
    return part


def _default_entries(
    link: nn.Module, setting: Callable[[str], Any], depth_key: str
) -> dict[str, Any]:
    short = short_names(link)
    entries: dict[str, Any] = {
        short[name]: "auto"
        for name, part in learnables(link).items()
        if name.startswith("receiver.")
        and isinstance(part, Bounded)
        and part.raw.requires_grad
        and (part.per_step or part.raw.numel() == 1)
    }
    try:
        depth = setting(depth_key)
    except KeyError:
        return entries
    if isinstance(depth, int):
        entries[depth_key] = [max(1, depth // 4), max(8, 2 * depth)]
    return entries


def _around(part: Bounded) -> list[float]:
    """A range around the constant's values."""
    values = part.value().flatten().tolist()
    low, high = min(values), max(values)
    if isinstance(part, Damping):
        return [min(low, 0.1), 1.0]
    if isinstance(part, Positive):
        return [max(part.low, low / 4), min(part.high, high * 4)]
    reach = max(abs(low), abs(high)) / 2 or 0.5
    return [max(part.low, low - reach), min(part.high, high + reach)]


def _distribution(name: str, values: Any, whole: bool) -> BaseDistribution:
    """[low, high] is a range, on a log scale if it spans a decade. Any other list is of choices."""
    listed = values["choices"] if isinstance(values, dict) and [*values] == ["choices"] else values
    require(
        isinstance(listed, list) and listed and not any(isinstance(v, list | dict) for v in listed),
        f"tune.space.{name} must be [low, high] or a list of choices, not {values!r}",
    )
    kinds = {type(value) for value in listed}
    ends = [value for value in listed if type(value) in (int, float)]
    is_range = listed is values and len(listed) == len(ends) == 2
    require(
        all(abs(end) <= _LARGEST if is_range else end == end for end in ends),
        f"tune.space.{name} must hold numbers within ±{_LARGEST:g}, not {listed}",
    )
    if not is_range:
        return CategoricalDistribution(listed)
    low, high = listed
    require(low <= high, f"tune.space.{name} must be [low, high], not {listed}")
    log = low > 0 and high >= 10 * low
    if whole and kinds == {int}:
        return IntDistribution(low, high, log)
    return FloatDistribution(low, high, log)


def _require_in_range(name: str, dimension: BaseDistribution, part: Bounded) -> None:
    """A constant's choices must all be numbers, and one of them must be a value it can take."""
    if isinstance(dimension, FloatDistribution):
        values: list[Any] = [dimension.low, dimension.high]
        possible = dimension.low <= part.high and dimension.high >= part.low
    else:
        values = list(dimension.choices)  # type: ignore[attr-defined]
        numbers = all(type(value) in (int, float) for value in values)
        possible = numbers and any(part.low <= value <= part.high for value in values)
    require(
        possible,
        f"tune.space.{name} must hold numbers in [{part.low:g}, {part.high:g}], not {values}",
    )
