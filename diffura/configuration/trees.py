"""Nested settings, seen as dotted keys."""

import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from diffura.moved import first_name


def plain(config: DictConfig, key: str) -> Any:
    """The value of a dotted key, as plain dicts and lists."""
    node = OmegaConf.select(config, key)
    return OmegaConf.to_container(node) if OmegaConf.is_config(node) else node


def overlap(first: str, second: str) -> bool:
    """Whether two dotted keys are the same, or one lies inside the other."""
    return f"{first}.".startswith(f"{second}.") or f"{second}.".startswith(f"{first}.")


def dotted_keys(node: Any, prefix: str = "") -> Iterator[str]:
    """Every key of nested dicts, as a dotted path."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield f"{prefix}{key}"
            yield from dotted_keys(value, f"{prefix}{key}.")


def leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted key and the unresolved value of each setting in a config."""
    tree: Any = OmegaConf.to_container(node) if OmegaConf.is_config(node) else node
    for key, value in tree.items():
        if isinstance(value, dict) and all(re.fullmatch(r"\w+", str(name)) for name in value):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def updated(node: Any, values: dict[str, Any], path: str = "") -> Any:
    """A copy of nested dicts, with other values for some of their dotted keys."""
    if path in values or not isinstance(node, dict):
        return values.get(path, node)
    return {key: updated(each, values, f"{path}.{key}".lstrip(".")) for key, each in node.items()}


def references(config: DictConfig) -> dict[str, set[str]]:
    """Each key whose value is made from other keys -> those keys."""
    found: dict[str, set[str]] = {}
    for key, value in leaves(config):
        for dots, name in re.findall(r"\$\{(?:oc\.[\w.]+:)?(\.*)([\w.]+)", repr(value)):
            above = key.split(".")[: -len(dots)] if dots else []
            found.setdefault(key, set()).add(".".join([*above, name]))
    return found


def differences(first: Any, second: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key that both have with other values, and the two values."""
    if isinstance(first, dict) and isinstance(second, dict):
        for key in first:
            if key in second:
                yield from differences(first[key], second[key], f"{path}.{key}".lstrip("."))
    elif first_name(first) != first_name(second):
        yield path, first, second


def with_first_names(node: Any) -> Any:
    """A copy of nested dicts, with each `_target_` as it was first released."""
    if not isinstance(node, dict):
        return node
    return {k: first_name(v) if k == "_target_" else with_first_names(v) for k, v in node.items()}
