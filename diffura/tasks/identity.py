"""What stored results are keyed by: the settings of a link, and the code that decodes."""

import inspect
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from hydra.utils import get_object
from torch import nn

from diffura.configuration import Setup
from diffura.configuration.adopting import implied
from diffura.configuration.overruling import Overruled
from diffura.configuration.parts import class_of
from diffura.configuration.trees import overlap, with_first_names
from diffura.evaluation.store import stored_columns
from diffura.moved import first_class_name, first_name
from diffura.schemes import Link
from diffura.tasks.fingerprints import code_of, decoding_modules, digest_of, is_own, own_tensors

#: Each `_target_` of release 0.1.0 -> its keys there, which its hashes always include.
_FIRST_KEYS = json.loads(Path(__file__).with_name("first_keys.json").read_text(encoding="utf-8"))


def link_identity(setup: Setup) -> dict[str, Any]:
    """All the settings that define the link, with a hash of its content for each file's name."""
    weights = None if setup.weights is None else setup.weights.digest()
    settings = setup.files.by_content(with_first_names(_canonical(setup.link_settings())))
    identity = {**settings, "weights": weights}
    return identity | ({"traffic": "poisson"} if setup.config.traffic == "poisson" else {})


def counts_identity(setup: Setup, link: Link) -> dict[str, Any]:
    """`link_identity`, and all else that the link's counts depend on."""
    identity, outcome = link_identity(setup), getattr(link, "overruled", Overruled())
    own = own_marks(setup, link)
    marks = {"revision": own.revision, "own_weights": own.weights}
    identity |= {key: mark for key, mark in marks.items() if mark}
    return identity | ({"replaced": outcome.replaced} if outcome.ambiguous else {})


class Marks(NamedTuple):
    """What tells a link from another with the same settings."""

    revision: str
    weights: str  #: a hash of the tensors of the user's modules, if they have any
    fixed: bool  #: whether those are mere buffers, of classes that release 0.2.0 could run


def own_marks(setup: Setup, link: Link) -> Marks:
    """Taken once for each link, so that its key stays whatever its modules do as they run."""
    if "marks" not in vars(link):
        settings = setup.link_settings()["receiver"]
        named = {part: class_of(settings.get(part)) for part in link.receiver.parts}
        targets = {part: get_object(target) for part, target in named.items() if target}
        factories = [each for each in targets.values() if not isinstance(each, type)]
        tensors = own_tensors(link, [getattr(link.receiver, part) for part in targets])
        vars(link)["marks"] = Marks(
            _revision(decoding_modules(link), factories),
            digest_of(tensors) if tensors else "",
            not targets and not any(isinstance(each, nn.Parameter) for each in tensors),
        )
    marks = Marks(*vars(link)["marks"])
    if setup.config.backend == "torch" and getattr(link.receiver, "torch_revision", 0):
        revised = f"{first_class_name(type(link.receiver))}.torch={link.receiver.torch_revision}"
        return marks._replace(revision=f"{marks.revision} {revised}".strip())
    return marks


def as_in_0_2_0(identity: dict[str, Any], setup: Setup, link: Link) -> dict[str, Any]:
    """The identity without the buffers of a user's class, which that release left out."""
    fixed = own_marks(setup, link).fixed
    return {key: value for key, value in identity.items() if key != "own_weights" or not fixed}


def identity_in(out: Path, identity: dict[str, Any], setup: Setup, link: Link) -> dict[str, Any]:
    """The identity under which `out` has a point's counts, or is to get them.

    Release 0.2.0 gave a value one key, whether it replaced a trained constant or not. Such counts
    belong to the overrides that began them.
    """
    if stored_columns(out, earlier := as_in_0_2_0(identity, setup, link)) is not None:
        identity = earlier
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
    return _revision(link.modules())


def _revision(modules: Iterable[nn.Module], factories: Iterable[Any] = ()) -> str:
    parts, kinds = set(), set(factories)
    for module in modules:
        if number := getattr(module, "revision", 0):
            parts.add(f"{first_class_name(type(module))}={number}")
        bases = type(module).__mro__  # what ours derive from, such as `Generic`, is not the user's
        kinds |= {*bases}.difference(*(each.__mro__ for each in bases if not is_own(each)))
    parts |= {f"{kind.__module__}={code_of(kind)}" for kind in kinds if is_own(kind)}
    return " ".join(sorted(parts))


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
    numbers = (
        getattr(get_object(target), "none_keyed_as", {})
        if first_name(target) in _FIRST_KEYS
        else {}
    )
    return {key: number for key, number in numbers.items() if node.get(key, number) is None}


def _counts(node: dict[str, Any], key: str) -> bool:
    """A key that a later release added does not count at its default, or at an implied value."""
    target = node.get("_target_")
    if not str(target).startswith("diffura.") or key in _FIRST_KEYS.get(first_name(target), ()):
        return True
    argument = inspect.signature(get_object(str(target))).parameters.get(key)
    if (key, node[key]) in implied(str(target), node).items():
        return False
    return argument is None or bool(argument.default != node[key])
