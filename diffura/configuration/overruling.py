"""Which trained constants give way to an override.

Only the link knows which key sets which constant. So it is built again with the settings that
training began with, and the hand-set values are compared.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from diffura.configuration.adopting import is_data, stored_part
from diffura.configuration.parts import PART_KEYS
from diffura.configuration.setup import Setup
from diffura.configuration.trees import differences, updated
from diffura.errors import DiffuraError
from diffura.parameters import Learnable, learnables
from diffura.parameters.bounded import current_name
from diffura.parameters.weights import Weights
from diffura.schemes import Link


@dataclass(frozen=True)
class Overruled:
    """How a link's settings and its weights were reconciled."""

    #: The trained constants that an override replaces, under the names that the weights give them.
    replaced: tuple[str, ...] = ()
    #: Whether the settings alone do not tell those: an experiment's value gives way to the
    #: weights, where the same value as an override would not.
    ambiguous: bool = False
    #: The receiver's keys that differ from the start of training, if one of them sets a constant.
    keys: frozenset[str] = frozenset()


def overruled(
    setup: Setup, weights: Weights, link: Link, build: Callable[[dict[str, Any]], Link]
) -> Overruled:
    """`link` is hand-set, and `build` makes such a link from other settings."""
    settings, parts = setup.link_settings(), learnables(link)
    stored_as = {current_name(link, name): name for name in weights.values}
    trained = parts.keys() & stored_as

    def at_training(*groups: str) -> dict[str, Any]:
        stored = {group: weights.trained_for.settings.get(group) for group in groups}
        changes = differences(stored, settings)
        inner = {key: then for key, then, _ in changes if "." in key and key not in PART_KEYS}
        return {key: then for key, then in inner.items() if is_data({key: then})}

    def given(then: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in then.items() if setup.layers.gives(key)}

    def set_by(then: dict[str, Any], names: set[str]) -> dict[str, Learnable]:
        """Those of the constants that were others under these settings, as they were then."""
        if not then or not names:
            return {}
        try:
            before = learnables(build(updated(settings, then)))
        except DiffuraError:  # together, they do not fit the other settings or the load
            singly = [set_by({key: then[key]}, names) for key in then if len(then) > 1]
            return {name: part for each in singly for name, part in each.items()}
        return {n: before[n] for n in names & {*before} if not parts[n].raw.equal(before[n].raw)}

    def by_value(changed: dict[str, Learnable]) -> set[str]:
        return {n for n, before in changed.items() if not _differ_in_depth_alone(parts[n], before)}

    then = at_training("receiver")
    changed = set_by(given(then), trained)
    replaced = by_value(changed)
    contested = replaced if given(then) == then else by_value(set_by(then, trained))
    # The other groups set no constant of the receiver, though its hand-set values may follow them.
    others = {name for name in trained if not name.startswith("receiver.")}
    sent = by_value(set_by(given(at_training("scheme", "codebook", "code", "channel")), others))
    sent = {name for name in others if _list_of(name) in map(_list_of, sent)}
    for name in sent | (changed.keys() - replaced):
        parts[name].revision = 1  # type: ignore[assignment]  # an earlier release had another value
    loaded = _loaded_by_override(setup, weights, link, stored_as)
    keys = frozenset(then if contested | replaced else ())
    names = tuple(sorted(stored_as[name] for name in replaced | sent | loaded))
    return Overruled(names, bool(sent | loaded) or replaced != contested, keys)


def _loaded_by_override(
    setup: Setup, weights: Weights, link: Link, names: Iterable[str]
) -> set[str]:
    """The names in each part to which an override gives other `weights` than it began with."""
    loaded, settings = set(), setup.link_settings()["receiver"]
    for part, path in link.receiver.part_paths().items():
        now, then = (
            node.get("weights") if isinstance(node, dict) else None
            for node in (settings.get(part), stored_part(weights, part))
        )
        if now not in (None, then) and setup.layers.gives(f"receiver.{part}.weights"):
            loaded |= {name for name in names if name.startswith(f"receiver.{path}.")}
    return loaded


def _differ_in_depth_alone(first: Learnable, second: Learnable) -> bool:
    return first.per_step and all(step.equal(first.raw[0]) for step in (*first.raw, *second.raw))


def _list_of(name: str) -> str:
    """Constants such as `power_1` and `power_2` are the entries of one key, and go together."""
    return re.sub(r"\d+$", "", name)
