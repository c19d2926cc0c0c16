"""Picking learnable constants, and the parameters of a user's modules, by name."""

from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from diffura.errors import require
from diffura.inference.amp.site_prior import SitePrior
from diffura.parameters import Learnable, learnables
from diffura.parameters.state import is_users, listing, plain_tensors
from diffura.schemes import Link

Trainable = Learnable | nn.Parameter


def trainables(module: nn.Module) -> dict[str, Trainable]:
    """The learnable constants, then the ordinary parameters, by dotted name."""
    plain = plain_tensors(module).items()
    return {**learnables(module), **{n: p for n, p in plain if isinstance(p, nn.Parameter)}}


def tensor_of(part: Trainable) -> nn.Parameter:
    """What the optimiser moves."""
    return part.raw if isinstance(part, Learnable) else part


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
    return _picked(module, learnables(module), patterns, key)


def select_trained(module: nn.Module, patterns: object, key: str) -> dict[str, Trainable]:
    """As `select`, but of the ordinary parameters too, and of nothing that is frozen."""
    parts = trainables(module)
    free = {name: part for name, part in parts.items() if tensor_of(part).requires_grad}
    for pattern in () if patterns == "all" else _listed(patterns):
        picked = matching(module, parts, pattern)
        require(
            not picked or picked & free.keys(),
            f"{key}: '{pattern}' is frozen, since its requires_grad is false",
        )
    return {n: part for n, part in _picked(module, parts, patterns, key).items() if n in free}


def matching(module: nn.Module, names: Collection[str], pattern: str) -> set[str]:
    """The names that end in the pattern; failing that, those inside a module of that name."""
    if direct := {name for name in names if _matches(name, pattern)}:
        return direct
    aliases = _aliases(module)
    known = {
        name: [name, *(a + name[len(p) :] for a, p in aliases if _inside(name, p))]
        for name in names
    }
    for wanted in (pattern, f"{pattern}.*"):
        if found := {n for n in names if any(_matches(each, wanted) for each in known[n])}:
            return found
    return set()


def own_parts(link: nn.Module) -> dict[str, str]:
    """A label for each module or parameter that the user has put into the link -> its path."""
    present = dict(link.named_modules(remove_duplicate=False))
    parts = {
        label: path
        for label, path in _slots(link).items()
        if path in present
        and (any(map(is_users, present[path].modules())) or isinstance(present[path], SitePrior))
    }
    for name, tensor in plain_tensors(link).items():
        if isinstance(tensor, nn.Parameter) and not any(_inside(name, p) for p in parts.values()):
            steps = name.split(".")
            first = 2 if steps[0] in ("encoder", "channel", "receiver") else 1
            above = (".".join(steps[:length]) for length in range(first, len(steps)))
            path = next((each for each in above if is_users(present[each])), name)
            parts[path] = path
    return parts


def own_names(link: nn.Module) -> dict[str, list[str]]:
    """The label of each of `own_parts` that can be trained -> the names in it."""
    free, inside = select_trained(link, "all", ""), {}
    for label, path in own_parts(link).items():
        if names := [name for name in free if _inside(name, path)]:
            inside[label] = names
    return inside


def with_own_parts(link: nn.Module, patterns: Any) -> Any:
    """A scheme's default list of names, with the user's parts and without what they replaced."""
    if patterns == "all" or not own_parts(link):
        return patterns
    own = [name for names in own_names(link).values() for name in names]
    return [*still_there(link, patterns), *own]


def still_there(link: nn.Module, patterns: Any) -> Any:
    """A scheme's default list of names, without those of constants that a user's part replaced."""
    if patterns == "all" or not own_parts(link):
        return patterns
    free = [n for n, part in learnables(link).items() if part.raw.requires_grad]
    return [pattern for pattern in _listed(patterns) if matching(link, free, pattern)]


def _picked(module: nn.Module, parts: dict[str, Any], patterns: object, key: str) -> dict[str, Any]:
    if patterns == "all":
        return parts
    chosen = set()
    for pattern in _listed(patterns):
        if not (found := matching(module, parts, pattern)):
            short = short_names(module)
            known = listing([short.get(name, name) for name in parts]) or "none"
            require(False, f"{key}: no learnable constant is named '{pattern}'; there are {known}")
        chosen |= found
    return {name: part for name, part in parts.items() if name in chosen}


def _slots(link: nn.Module) -> dict[str, str]:
    parts = link.receiver.part_paths() if isinstance(link, Link) else {}
    return {name: f"receiver.{path}" for name, path in parts.items()} | {"objective": "objective"}


def _aliases(link: nn.Module) -> list[tuple[str, str]]:
    """Other names of a path, each with that path: a part's name, and former names."""
    aliases = [(f"receiver.{name}", path) for name, path in _slots(link).items()]
    for path, module in link.named_modules():
        former = getattr(module, "former_names", {}).items()
        aliases += [(f"{path}.{a}".lstrip("."), f"{path}.{b}".lstrip(".")) for a, b in former]
    return aliases


def _listed(patterns: object) -> list[str]:
    return [*map(str, patterns if isinstance(patterns, list | tuple) else [patterns])]


def _inside(name: str, path: str) -> bool:
    return f"{name}.".startswith(f"{path}.")


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"*.{pattern}")
