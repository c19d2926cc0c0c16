"""A `Setup` is the checked configuration that some overrides compose to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, ListConfig, OmegaConf

from diffura.configuration.composing import (
    BUILT_IN,
    CONFIG_ERRORS,
    LINK_GROUPS,
    Choices,
    Configs,
    explain,
)
from diffura.configuration.files import Files
from diffura.configuration.own_config import own_words
from diffura.configuration.parts import RECEIVER_PARTS, as_mapping, find_own_modules
from diffura.configuration.precedence import Layers, settle
from diffura.configuration.training import training_words
from diffura.configuration.trees import plain, references
from diffura.configuration.words import MOST_VALUES, key_of, layered, mended
from diffura.errors import require, require_bool, require_choice, require_int, require_real
from diffura.parameters.weights import Weights
from diffura.schemes.link import MAX_EBN0_DB, MAX_USERS


@dataclass(frozen=True)
class Setup:
    """A resolved config, the overrides that made it, and the weights that it names."""

    config: DictConfig
    choices: Choices
    layers: Layers
    weights: Weights | None
    label: str = ""  #: the name of its curve, in an experiment
    configs: Configs = BUILT_IN
    #: each key whose value is made from other keys -> those keys
    references: dict[str, set[str]] = field(default_factory=dict)
    files: Files = field(default_factory=Files, compare=False)

    @classmethod
    def from_words(
        cls,
        words: Sequence[str],
        config_dirs: Configs | Sequence[str] = BUILT_IN,
        label: str = "",
        defaults: Sequence[str] = (),
    ) -> Self:
        """The setup of a command. `defaults` stand in the layer of training.

        `config_dirs` are folders with configs of the user's own.
        """
        configs = config_dirs if isinstance(config_dirs, Configs) else Configs.at(config_dirs)
        command = _layer(words)
        layers = Layers(_layer(defaults) or None, (), own_words(configs, command), command)
        return cls._of(layers, configs, label, Files())

    @classmethod
    def _of(cls, layers: Layers, configs: Configs, label: str, files: Files) -> Self:
        try:
            config, choices, weights = settle(layers, configs)
            made_from = references(config)
            OmegaConf.resolve(config)
            _check(config)
            find_own_modules(config)
        except (*CONFIG_ERRORS, RecursionError) as error:
            raise explain(error, layers.given, configs) from error
        return cls(config, choices, layers, weights, label, configs, made_from, files)

    def _with(self, **layers: tuple[str, ...]) -> Self:
        return self._of(replace(self.layers, **layers), self.configs, self.label, self.files)

    def with_words(self, *words: str) -> Self:
        """The same setup with these overrides on top."""
        return self._with(command=layered(self.layers.command, _layer(words)))

    def without(self, *words: str) -> Self:
        """The same setup, had these of its overrides not been given."""
        return self._of(self.layers.without(*words), self.configs, self.label, self.files)

    def for_training(self) -> Self:
        """The same setup with the layer of training."""
        given = (self.choices["receiver"], self.weights, self.layers.gives)
        return self._with(training=_layer(training_words(self.config, *given)))

    def curves(self) -> list[Self]:
        """One setup for each list of overrides under `curves`, or else just this one."""
        require(isinstance(self.config.curves, DictConfig), "curves must map labels to overrides")
        setups = []
        for label, entry in self.config.curves.items():
            require(isinstance(entry, ListConfig), f"curve '{label}' must be a list of overrides")
            nested = len(entry) > 0 and all(isinstance(words, ListConfig) for words in entry)
            for words in entry if nested else [entry]:
                layers = replace(self.layers, curve=_layer(words))
                setups.append(self._of(layers, self.configs, str(label), self.files))
        return setups or [self]

    @property
    def words(self) -> tuple[str, ...]:
        """The given overrides: those of the curve, the user's own config and the command."""
        return self.layers.given

    @property
    def defaults(self) -> tuple[str, ...]:
        """The overrides of training, which give way to `words` and to a weights file."""
        return self.layers.training or ()

    def given(self, key: str) -> bool:
        """Whether an override sets this key, as opposed to a default."""
        return any(key_of(word) == key for word in self.words)

    def plain(self, key: str) -> Any:
        """The value of a dotted key, as plain dicts and lists."""
        return plain(self.config, key)

    def link_settings(self) -> dict[str, Any]:
        """The keys and values that define the link, by group."""
        settings = {group: self.plain(group) for group in LINK_GROUPS}
        if settings["code"] is None:  # the scheme's own
            del settings["code"]
        for key in ("pretrained", "fall_back"):
            settings["receiver"].pop(key, None)
        for part in settings["receiver"].keys() & RECEIVER_PARTS:
            node = settings["receiver"][part] = as_mapping(settings["receiver"][part])
            if node is None or (node is False and part == "front_end"):
                del settings["receiver"][part]
        return settings

    def user_counts(self, key: str = "users") -> list[int]:
        """The user counts under `key`."""
        return [require_int(key, users, 1, MAX_USERS) for users in self._listed(key)]

    def ebn0s_db(self, key: str = "ebn0_db") -> list[float]:
        """The values of Eb/N0 under `key`."""
        return [require_real(key, value, -MAX_EBN0_DB, MAX_EBN0_DB) for value in self._listed(key)]

    def _listed(self, key: str) -> list[Any]:
        value = self.plain(key)
        require(value != [], f"{key} must not be an empty list")
        values = value if isinstance(value, list) else [value]
        require(len(values) <= MOST_VALUES, f"{key} takes at most {MOST_VALUES} values")
        return [each for index, each in enumerate(values) if each not in values[:index]]

    @property
    def out(self) -> Path:
        """The output folder."""
        return Path(str(self.config.out)).expanduser()


def _check(config: DictConfig) -> None:
    for group in ("scheme", "channel", "receiver", "task"):
        node = config[group]
        require(isinstance(node, DictConfig) and "_target_" in node, f"{group} needs a _target_")
    for section in ("plot", "train", "ablate", "tune"):
        require(isinstance(config[section], DictConfig), f"set {section}.<key>, not {section}")
    require(isinstance(config.train.words, ListConfig), "train.words must be a list of overrides")
    require_int("seed", config.seed, 0)
    require_int("batch_size", config.batch_size)
    require_choice("backend", config.backend, ("tuned", "torch"))
    require_choice("traffic", config.traffic, ("fixed", "poisson"))
    require_bool("progress", config.progress)


def _layer(words: Iterable[str]) -> tuple[str, ...]:
    return layered(mended(word) for word in words)
