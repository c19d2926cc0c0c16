"""The layer of training: words that hold only while a link is trained."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

from diffura.configuration.parts import class_of
from diffura.configuration.trees import dotted_keys, plain
from diffura.configuration.words import key_of
from diffura.errors import require
from diffura.moved import first_name
from diffura.parameters.weights import Weights


def distorts_samples(channel: Mapping[Any, Any]) -> bool:
    """Whether a channel's settings add impulses or quantise."""
    return bool(channel.get("impulse_probability") or channel.get("adc_bits"))


def beyond_papers(channel: Mapping[Any, Any]) -> bool:
    """Whether a channel's settings are those of none of the papers."""
    module, _, name = str(first_name(channel.get("_target_"))).rpartition(".")
    other_gains = not (module.startswith("diffura.") and name in ("AWGN", "Rayleigh", "Multipath"))
    return other_gains or bool(channel.get("carrier_offset")) or distorts_samples(channel)


def training_words(
    config: DictConfig, receiver: str | None, weights: Weights | None, own_list: bool
) -> list[str]:
    """`train.words`, then what suits another channel or load than the papers'.

    `own_list` says that the user gave `train.words`, so that an unknown key in it is an error.
    """
    words = plain(config, "train.words")
    if beyond_papers(config.channel) or config.traffic == "poisson":
        # Weights that are fine-tuned keep the depth, and all else, that they were trained with.
        fixed = {*dotted_keys(weights.trained_for.settings)} if weights else set()
        words += [word for word in _adapt_words(config, receiver) if key_of(word) not in fixed]
    if not own_list:  # a scheme's words serve receivers with other keys too
        known = {*dotted_keys({"receiver": plain(config, "receiver")})}
        words = [w for w in words if not w.startswith("receiver.") or key_of(w) in known]
    if class_of(plain(config, "receiver.front_end")):
        return [word for word in words if key_of(word) != "receiver.front_end"]
    return [*words, "receiver.front_end=true"] if distorts_samples(config.channel) else words


def _adapt_words(config: DictConfig, receiver: str | None) -> list[str]:
    lists = plain(config, "train.adapt_words")
    require(isinstance(lists, dict), "train.adapt_words must map receivers to lists of overrides")
    words = lists.get(receiver, lists.get("default", []))
    require(isinstance(words, list), "train.adapt_words must map receivers to lists of overrides")
    return words


def with_front_end(names: Any, given: bool) -> Any:
    """`train.parameters` for a receiver with a front end. The user's list stands, unless empty."""
    if names == "all" or (given and names != []):
        return names
    return [*(names if isinstance(names, list) else [names]), "front_end.*"]
