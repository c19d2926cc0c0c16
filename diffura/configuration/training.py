"""The layer of training: words that hold only while a link is trained."""

from collections.abc import Callable, Mapping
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
    return _other_gains(channel) or bool(channel.get("carrier_offset")) or distorts_samples(channel)


def _other_gains(channel: Mapping[Any, Any]) -> bool:
    module, _, name = str(first_name(channel.get("_target_"))).rpartition(".")
    return not (module.startswith("diffura.") and name in ("AWGN", "Rayleigh", "Multipath"))


def training_words(
    config: DictConfig, receiver: str | None, weights: Weights | None, gives: Callable[[str], bool]
) -> list[str]:
    """`train.words`, then what suits another channel or load than the papers'.

    `gives` says whether the user set a key. An unknown key in a user's `train.words` is an error.
    """
    words = plain(config, "train.words")
    if site := _site_words(config, receiver, gives):
        # The scheme's short unroll would also be the depth that the weights bring.
        words = [*(words if gives("train.words") else []), *site]
    elif beyond_papers(config.channel) or config.traffic == "poisson":
        # Weights that are fine-tuned keep the depth, and all else, that they were trained with.
        fixed = {*dotted_keys(weights.trained_for.settings)} if weights else set()
        words += [word for word in _adapt_words(config, receiver) if key_of(word) not in fixed]
    if not gives("train.words"):  # a scheme's words serve receivers with other keys too
        known = {*dotted_keys({"receiver": plain(config, "receiver")})}
        words = [w for w in words if not w.startswith("receiver.") or key_of(w) in known]
    if class_of(plain(config, "receiver.front_end")):
        return [word for word in words if key_of(word) != "receiver.front_end"]
    return [*words, "receiver.front_end=true"] if distorts_samples(config.channel) else words


def _site_words(config: DictConfig, receiver: str | None, gives: Callable[[str], bool]) -> Any:
    """Those of `train.site`, unless the user has chosen another prior, or fine-tunes one."""
    site = plain(config, "train.site")
    require(
        isinstance(site, dict)
        and isinstance(site.get("words"), dict)
        and isinstance(site["words"].get(receiver, []), list)
        and isinstance(site.get("unless"), list),
        "train.site needs words, which maps receivers to lists of overrides, and a list unless",
    )
    keys = ("receiver.gain_prior", *map(str, site["unless"]))
    another = config.weights is not None or any(map(gives, keys))
    wanted = plain(config, "receiver.gain_prior") or not another
    if wanted and _other_gains(config.channel) and not gives("train.adapt_words"):
        return site["words"].get(receiver, [])
    return []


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
