"""The weights that a config names, and the settings that come with them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from diffura.configuration.composing import LINK_GROUPS
from diffura.configuration.words import key_of
from diffura.errors import require, require_choice
from diffura.parameters.weights import TrainedFor, Weights

PRETRAINED_DIR = Path(__file__).resolve().parent.parent / "weights"


def distorts_samples(channel: Mapping[Any, Any]) -> bool:
    """Whether a channel's settings add impulses or quantise."""
    return bool(channel.get("impulse_probability") or channel.get("adc_bits"))


def beyond_papers(channel: Mapping[Any, Any]) -> bool:
    """Whether a channel's settings are those of none of the papers."""
    other_gains = str(channel.get("_target_")).endswith((".Cell", ".FileChannel"))
    return other_gains or bool(channel.get("carrier_offset")) or distorts_samples(channel)


def pretrained(config: DictConfig, channel: str | None, words: Sequence[str]) -> Weights | None:
    """The shipped weights that the receiver names: one file, or one for each channel.

    The receiver's YAML is for the papers' channels, so a file for another brings its own settings.
    """
    stem = config.receiver.get("pretrained")
    if isinstance(stem, DictConfig):
        channel = "default" if channel not in stem and "default" in stem else channel
        stem = stem[require_choice("channel", channel, [*map(str, stem)])]
    if not stem:
        return None
    weights = Weights.load(PRETRAINED_DIR / f"{stem}.safetensors")
    trained = weights.trained_for.settings
    if beyond_papers(trained["channel"]):
        adopt(config, "receiver", trained["receiver"], "receiver", words)
    return weights


def trained_groups(
    trained_for: TrainedFor, words: Sequence[str], choices: dict[str, str | None]
) -> list[str]:
    """Words that choose the config groups of a weights file."""
    scheme = trained_for.choices.get("scheme")
    if choices["experiment"] or any(key_of(word) == "scheme" for word in words):
        require(
            scheme == choices["scheme"],
            f"the weights are for scheme={scheme}, not for scheme={choices['scheme']}",
        )
    if choices["experiment"]:
        return []
    named = ((group, trained_for.choices.get(group)) for group in LINK_GROUPS)
    return [f"{group}={name}" for group, name in named if re.fullmatch(r"\w+", str(name or ""))]


def adopt(parent: DictConfig, key: str, trained: Any, path: str, words: Sequence[str]) -> None:
    """Copy a weights file's setting into the config, unless a word sets it.

    A file is data: it can name no class to build, and no interpolation to resolve.
    """
    missing = OmegaConf.is_missing(parent, key)  # such as the path of a channel's gains
    if not (missing or key in parent) or OmegaConf.is_interpolation(parent, key):
        return
    given = [key_of(word) for word in words if key_of(word) not in LINK_GROUPS]
    current = None if missing else parent[key]
    if path in given:
        return
    if isinstance(current, DictConfig) and "_target_" in current:
        if isinstance(trained, dict) and trained.get("_target_") == current._target_:
            for name, value in trained.items():
                if not str(name).startswith("_"):
                    adopt(current, name, value, f"{path}.{name}", words)
    elif any(name.startswith(f"{path}.") for name in given) or path in LINK_GROUPS:
        return
    elif not re.search(r"_target_|\$\{", repr(trained)):
        OmegaConf.update(parent, key, trained, merge=False, force_add=True)
