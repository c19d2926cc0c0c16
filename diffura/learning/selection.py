"""Picking learnable constants by name."""

from fnmatch import fnmatchcase

from torch import nn

from diffura.errors import require
from diffura.parameters import Learnable, learnables


def short_names(module: nn.Module) -> dict[str, str]:
    """Dotted name -> its shortest ending that picks that constant alone."""
    names = list(learnables(module))

    def shortest(name: str) -> str:
        parts = name.split(".")
        endings = (".".join(parts[start:]) for start in reversed(range(len(parts))))
        unique = (end for end in endings if sum(_matches(other, end) for other in names) == 1)
        return next(unique, name)

    return {name: shortest(name) for name in names}


def select(module: nn.Module, patterns: object, key: str) -> dict[str, Learnable]:
    """The constants that `patterns` pick: "all", or endings of dotted names, with * as a wildcard.

    `key` is the config key that errors name.
    """
    parts = learnables(module)
    if patterns == "all":
        return parts
    chosen = set()
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        matching = {name for name in parts if _matches(name, str(pattern))}
        known = ", ".join(short_names(module).values()) or "none"
        require(matching, f"{key}: no learnable constant is named '{pattern}'; there are {known}")
        chosen |= matching
    return {name: part for name, part in parts.items() if name in chosen}


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}")
