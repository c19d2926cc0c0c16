"""What stored results are keyed by: the settings of a link, and the code that decodes."""

import ast
import hashlib
import inspect
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from diffura.configuration import Setup
from diffura.configuration.overruling import Overruled
from diffura.configuration.trees import overlap, with_first_names
from diffura.evaluation.store import stored_columns
from diffura.moved import first_class_name, first_name
from diffura.schemes import Link

#: Each `_target_` of release 0.1.0 -> its keys there, which its hashes always include.
_FIRST_KEYS = json.loads(Path(__file__).with_name("first_keys.json").read_text(encoding="utf-8"))
_LIBRARIES = ("diffura", "torch", "builtins")


def link_identity(setup: Setup) -> dict[str, Any]:
    """All the settings that define the link, with a hash of its content for each file's name."""
    weights = None if setup.weights is None else setup.weights.digest()
    settings = setup.files.by_content(with_first_names(_canonical(setup.link_settings())))
    identity = {**settings, "weights": weights}
    return identity | ({"traffic": "poisson"} if setup.config.traffic == "poisson" else {})


def counts_identity(setup: Setup, link: Link) -> dict[str, Any]:
    """`link_identity`, and all else that the link's counts depend on."""
    identity, outcome = link_identity(setup), getattr(link, "overruled", Overruled())
    if changed := revision(link):
        identity["revision"] = changed
    if outcome.ambiguous:
        identity["replaced"] = outcome.replaced
    return identity


def identity_in(out: Path, identity: dict[str, Any], setup: Setup, link: Link) -> dict[str, Any]:
    """The identity under which `out` has a point's counts, or is to get them.

    Release 0.2.0 gave a value one key, whether it replaced a trained constant or not. Such counts
    belong to the overrides that began them.
    """
    outcome = getattr(link, "overruled", Overruled())
    if not outcome.keys:
        return identity
    exact = identity | {"replaced": outcome.replaced}
    shared = {key: value for key, value in identity.items() if key != "replaced"}
    if stored_columns(out, exact) is not None:
        return exact
    if (columns := stored_columns(out, shared)) is None:
        return identity
    began = re.findall(r"(?:^| )[+~]*(receiver\.[\w.]+)", str(columns.get("settings")))
    same = all(
        setup.layers.gives(key) == any(overlap(key, each) for each in began) for key in outcome.keys
    )
    return shared if same else exact


def revision(link: Link) -> str:
    """The parts of a link that decode otherwise than they first did, such as "ListDecoder=1".

    A part of ours says so with an attribute `revision`. A user's class counts by its source.
    """
    parts = set()
    for module in link.modules():
        if number := getattr(module, "revision", 0):
            parts.add(f"{first_class_name(type(module))}={number}")
        for kind in type(module).__mro__:
            if kind.__module__.partition(".")[0] not in _LIBRARIES and (code := _code_of(kind)):
                parts.add(f"{kind.__module__}={code}")
    return " ".join(sorted(parts))


@cache
def _code_of(kind: type) -> str:
    """A hash of the file that defines a class, blind to comments and layout."""
    try:
        text = ast.unparse(ast.parse(Path(inspect.getfile(kind)).read_bytes()))
    except (OSError, TypeError, SyntaxError):  # no source, as in a notebook
        return ""
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _canonical(node: Any) -> Any:
    if isinstance(node, dict):
        node = node | _released_numbers(node)
        return {key: _canonical(value) for key, value in node.items() if _counts(node, key)}
    return float(node) if type(node) is int and abs(node) < 2**53 else node


def _released_numbers(node: dict[str, Any]) -> dict[str, Any]:
    """A key whose default was a number, and is now null, is hashed as that number.

    The class lists these in `none_keyed_as`. Where null means another value, a revision says so.
    """
    target = str(node.get("_target_"))
    numbers = getattr(get_object(target), "none_keyed_as", {}) if target in _FIRST_KEYS else {}
    return {key: number for key, number in numbers.items() if node.get(key, number) is None}


def _counts(node: dict[str, Any], key: str) -> bool:
    """A key that a later release added does not count at its argument's default."""
    target = node.get("_target_")
    if not str(target).startswith("diffura.") or key in _FIRST_KEYS.get(first_name(target), ()):
        return True
    argument = inspect.signature(get_object(str(target))).parameters.get(key)
    return argument is None or bool(argument.default != node[key])
