"""The one place where the layers of settings meet. The package's docstring gives their order."""

from dataclasses import dataclass, replace
from typing import Any, Self

from omegaconf import DictConfig, OmegaConf

from diffura.configuration import adopting
from diffura.configuration.composing import LINK_GROUPS, Choices, Configs, compose
from diffura.configuration.parts import (
    RECEIVER_PARTS,
    STOCK_PARTS,
    as_mapping,
    class_of,
    set_parts,
    unresolved,
)
from diffura.configuration.training import with_front_end
from diffura.configuration.trees import overlap, plain
from diffura.configuration.words import key_of, layered
from diffura.errors import require
from diffura.moved import first_name
from diffura.parameters.weights import Weights


@dataclass(frozen=True)
class Layers:
    """The layers that are made of mended words, from the weakest to the strongest."""

    training: tuple[str, ...] | None = None  #: None unless the link is to be trained
    curve: tuple[str, ...] = ()
    own: tuple[str, ...] = ()
    command: tuple[str, ...] = ()

    @property
    def given(self) -> tuple[str, ...]:
        """The words that prevail over the weights, one for each key."""
        return layered(self.curve, self.own, self.command)

    def gives(self, key: str) -> bool:
        """Whether a given word sets this key, a section around it, or a key inside it."""
        keys = (key_of(word) for word in self.given)
        return any(overlap(key, each) for each in keys if each not in LINK_GROUPS)

    def without(self, *words: str) -> Self:
        """The layers with no word for the keys of these, but for a config's, which stays."""
        keys = {*map(key_of, words)}
        curve, command = (
            tuple(word for word in layer if key_of(word) not in keys)
            for layer in (self.curve, self.command)
        )
        return replace(self, curve=curve, command=command)


def settle(layers: Layers, configs: Configs) -> tuple[DictConfig, Choices, Weights | None]:
    """The unresolved config, the option of each group, and the weights."""
    words = layered(layers.training or (), layers.given)
    weights = adopting.named_weights(words)
    config, choices = compose(layered(adopting.stored_groups(weights, words), words), configs)
    if config.weights is None:
        weights = adopting.pretrained(config, choices["channel"])
    elif weights is None:  # only the config tells the file's name, too late for its groups
        weights = adopting.load(config.weights)
        if groups := adopting.stored_groups(weights, words):
            config, choices = compose(layered(groups, words), configs)
    if weights is not None:
        _write(config, adopting.stored_settings(weights, config, choices), layers)
        weights = _adopt_parts(config, weights, layers)
    if isinstance(config.channel, DictConfig) and "path" in config.channel:
        _write(config, {"channel.antennas": None}, layers)  # the file's, not the scheme's
    if layers.training is not None and config.receiver.get("front_end"):
        names = plain(config, "train.parameters")
        if names == [] or config.receiver.front_end is True:  # a user's own may have none
            config.train.parameters = with_front_end(names, layers.gives("train.parameters"))
    return config, choices, weights


def _write(config: DictConfig, values: dict[str, Any], layers: Layers) -> None:
    """Set these keys, beneath the given words."""
    for key, value in values.items():
        if not layers.gives(key):
            OmegaConf.update(config, key, value, merge=False, force_add=True)


def _adopt_parts(config: DictConfig, weights: Weights, layers: Layers) -> Weights:
    """The config must name the class of each part that was trained. The file has its arguments."""
    wanting = []
    for part in RECEIVER_PARTS:
        key, stored = f"receiver.{part}", adopting.stored_part(weights, part)
        then, node = class_of(stored), as_mapping(unresolved(config, key))
        if then in STOCK_PARTS.values() and class_of(node) is None:
            node = {"_target_": then}
        if then and first_name(class_of(node)) == first_name(then):
            OmegaConf.update(
                config, key, node | adopting.arguments_in(stored), force_add=True, merge=False
            )
        elif then and class_of(node) is None and not layers.gives(key):
            wanting.append(adopting.override_for(key, stored))
    require(
        not wanting,
        f"the weights were trained with a part of your own, which no file can import; "
        f"add {' '.join(wanting)}",
    )
    set_parts(config, layers.given)
    if config.loss is not None:
        return weights
    values = weights.values.items()  # what the loss has learned is of no use without it
    return replace(weights, values={n: v for n, v in values if not n.startswith("objective.")})
