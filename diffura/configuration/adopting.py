"""The layer of the weights: the groups and the settings that a file was trained with.

A file is data: it can name no class to build, and no interpolation to resolve.
"""

import os.path
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from diffura.configuration.composing import LINK_GROUPS, Choices
from diffura.configuration.parts import PART_KEYS, as_mapping, class_of
from diffura.configuration.training import beyond_papers
from diffura.configuration.trees import leaves, plain
from diffura.configuration.words import value_of
from diffura.errors import require, require_choice
from diffura.io.sources import printable
from diffura.moved import first_name
from diffura.parameters.weights import Weights

PRETRAINED_DIR = Path(__file__).resolve().parent.parent / "weights"


def load(path: object) -> Weights:
    """The file that `weights` names."""
    return Weights.load(Path(str(path)).expanduser())


def named_weights(words: Sequence[str]) -> Weights | None:
    """The file of a `weights=` word, if its name needs no other key."""
    path = value_of("weights", words)
    return load(path) if isinstance(path, str) and "${" not in path else None


def pretrained(config: DictConfig, channel: str | None) -> Weights | None:
    """The shipped weights that the receiver names."""
    name = pretrained_name(config, channel)
    return load(PRETRAINED_DIR / f"{name}.safetensors") if name else None


def pretrained_name(config: DictConfig, channel: str | None) -> str | None:
    """`receiver.pretrained` names one file, or one for each channel."""
    stem = config.receiver.get("pretrained")
    if isinstance(stem, DictConfig):
        channel = "default" if channel not in stem and "default" in stem else channel
        stem = stem[require_choice("channel", channel, [*map(str, stem)])]
    return str(stem) if stem else None


def stored_groups(weights: Weights | None, words: Sequence[str]) -> list[str]:
    """Words that choose the file's groups; none if `words` pick an experiment or another scheme."""
    if weights is None or value_of("experiment", words):
        return []
    stored = weights.trained_for.choices
    if value_of("scheme", words) not in (None, stored.get("scheme")):
        return []
    named = ((group, stored.get(group)) for group in LINK_GROUPS)
    return [f"{group}={name}" for group, name in named if re.fullmatch(r"\w+", str(name or ""))]


def stored_settings(weights: Weights, config: DictConfig, choices: Choices) -> dict[str, Any]:
    """Dotted key -> the value that the weights bring to this config."""
    settings, scheme = weights.trained_for.settings, weights.trained_for.choices.get("scheme")
    groups: Sequence[str]
    if config.weights is None:  # pretrained: the receiver's YAML is for the papers' channels
        groups = ["receiver"] if beyond_papers(settings["channel"]) else []
    else:
        require(
            scheme in (None, choices["scheme"]),
            f"the weights are for scheme={scheme}, not for scheme={choices['scheme']}",
        )
        groups = ["receiver"] if choices["experiment"] else LINK_GROUPS
    return dict(pair for group in groups for pair in _fitting(config, group, settings.get(group)))


def stored_part(weights: Weights, part: str) -> Any:
    """The setting of one of the receiver's parts when the weights were trained."""
    receiver = weights.trained_for.settings.get("receiver")
    return as_mapping(receiver.get(part)) if isinstance(receiver, dict) else None


def arguments_in(stored: dict[str, Any]) -> dict[str, Any]:
    """A part's stored arguments that are data. It can do without its file of starting weights."""
    gone = not os.path.isfile(os.path.expanduser(str(stored.get("weights"))))  # noqa: PTH111, PTH113
    return {
        name: value
        for name, value in stored.items()
        if re.fullmatch(r"[^\W_]\w*", str(name)) and is_data(value)
        if not (name == "weights" and isinstance(value, str) and gone)
    }


def override_for(key: str, stored: Any) -> str:
    """The overrides that name a stored class and those inside it, as a user can paste them."""
    node = as_mapping(stored)
    words = [
        f"{key}={node['_target_']}" if key in PART_KEYS else f"{key}._target_={node['_target_']}"
    ]
    if key == "code":  # the group is empty by default, so its keys are new
        words = [f"++code.{name}={'null' if v is None else v}" for name, v in leaves(node)]
    if key in PART_KEYS:
        nested = {
            name: value for name, value in node.items() if class_of(value) and not is_data(value)
        }
        words += [f"{key}.{name}={value}" for name, value in leaves(nested)]
    return " ".join(shlex.quote(printable(word[:200])) for word in words)


def implied(target: str, settings: dict[str, Any]) -> dict[str, Any]:
    """What these settings of one of our classes meant, before it had a key to say so."""
    kind = get_object(target) if target.startswith("diffura.") else None
    return kind.implied_settings(settings) if hasattr(kind, "implied_settings") else {}  # type: ignore[union-attr]


def is_data(value: Any) -> bool:
    """Whether a stored value is free of classes and interpolations."""
    return not re.search(r"_target_|\$\{", repr(value))


def _fitting(
    parent: DictConfig, key: str, stored: Any, above: str = ""
) -> Iterator[tuple[str, Any]]:
    """The stored values of keys that the config has, under the same classes."""
    missing = OmegaConf.is_missing(parent, key)  # such as the path of a channel's gains
    if not (missing or key in parent) or OmegaConf.is_interpolation(parent, key):
        return
    current = None if missing else parent[key]
    if f"{above}{key}" in PART_KEYS and (class_of(stored) or class_of(plain(parent, key))):
        return  # text here would be imported
    if isinstance(current, DictConfig) and "_target_" in current:
        target = first_name(current._target_)
        if isinstance(stored, dict) and first_name(stored.get("_target_")) == target:
            for name, value in (implied(current._target_, stored) | stored).items():
                if not str(name).startswith("_"):
                    yield from _fitting(current, name, value, f"{above}{key}.")
    elif above and is_data(stored):
        yield f"{above}{key}", stored
