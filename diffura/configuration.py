"""A `Setup` is the checked configuration that some words compose to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, ListConfig, OmegaConf

from diffura.composing import CONFIG_ERRORS, compose, explain
from diffura.errors import require, require_bool, require_choice, require_int, require_real
from diffura.parameters.weights import TrainedFor, Weights
from diffura.schemes.link import MAX_EBN0_DB, MAX_USERS
from diffura.words import key_of, layered, mended

#: The config groups that define a link.
LINK_GROUPS = ("scheme", "channel", "codebook", "receiver")
PRETRAINED_DIR = Path(__file__).resolve().parent / "weights"


@dataclass(frozen=True)
class Setup:
    """A resolved config, the words that made it, and the weights that it names."""

    config: DictConfig
    choices: dict[str, str | None]  #: config group -> the option chosen
    words: tuple[str, ...]
    weights: Weights | None
    label: str = ""  #: the name of its curve, in an experiment
    defaults: tuple[str, ...] = ()  #: words that give way to `words` and to a weights file
    config_dirs: tuple[str, ...] = ()

    @classmethod
    def from_words(
        cls,
        words: Sequence[str],
        config_dirs: Sequence[str] = (),
        label: str = "",
        defaults: Sequence[str] = (),
    ) -> Self:
        """Compose the words. A `weights=` file supplies the settings that the words leave open."""
        words = layered(mended(word) for word in words)
        defaults = layered(mended(word) for word in defaults)
        config, choices = compose(layered(defaults, words), config_dirs)
        try:
            weights = None
            if config.weights is not None:
                weights = Weights.load(Path(str(config.weights)).expanduser())
                groups = _trained_groups(weights.trained_for, words, choices)
                config, choices = compose(layered(groups, defaults, words), config_dirs)
                for group in ("receiver",) if choices["experiment"] else LINK_GROUPS:
                    _adopt(config, group, weights.trained_for.settings.get(group), group, words)
            elif stem := config.receiver.get("pretrained"):
                if isinstance(stem, DictConfig):  # one file for each channel
                    stem = stem[require_choice("channel", choices["channel"], [*map(str, stem)])]
                weights = Weights.load(PRETRAINED_DIR / f"{stem}.safetensors")
            _count_antennas_in_file(config, [*defaults, *words])
            OmegaConf.resolve(config)
            _check(config)
        except CONFIG_ERRORS as error:
            raise explain(error, words, config_dirs) from error
        return cls(config, choices, words, weights, label, defaults, tuple(config_dirs))

    def with_words(self, *words: str) -> Self:
        """The same setup with these words on top."""
        return self.from_words([*self.words, *words], self.config_dirs, self.label, self.defaults)

    def for_training(self) -> Self:
        """The same setup with `train.words` beneath the user's."""
        return self.from_words(self.words, self.config_dirs, self.label, self.config.train.words)

    def curves(self) -> list[Self]:
        """One setup for each list of words under `curves`, or else just this one."""
        require(isinstance(self.config.curves, DictConfig), "curves must map labels to words")
        setups = []
        for label, entry in self.config.curves.items():
            require(isinstance(entry, ListConfig), f"curve '{label}' must be a list of words")
            nested = len(entry) > 0 and all(isinstance(words, ListConfig) for words in entry)
            for words in entry if nested else [entry]:
                setups.append(self.from_words([*words, *self.words], self.config_dirs, str(label)))
        return setups or [self]

    def given(self, key: str) -> bool:
        """Whether a word sets this key, as opposed to a default."""
        return any(key_of(word) == key for word in self.words)

    def plain(self, key: str) -> Any:
        """The value of a dotted key, as plain dicts and lists."""
        node = OmegaConf.select(self.config, key)
        return OmegaConf.to_container(node) if OmegaConf.is_config(node) else node

    def link_settings(self) -> dict[str, Any]:
        """The keys and values that define the link, by group."""
        settings = {group: self.plain(group) for group in LINK_GROUPS}
        settings["receiver"].pop("pretrained", None)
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
        return [each for index, each in enumerate(values) if each not in values[:index]]

    @property
    def out(self) -> Path:
        """The output folder."""
        return Path(str(self.config.out)).expanduser()


def _check(config: DictConfig) -> None:
    for group in ("scheme", "channel", "receiver", "task"):
        node = config[group]
        require(isinstance(node, DictConfig) and "_target_" in node, f"{group} needs a _target_")
    for section in ("plot", "train", "ablate"):
        require(isinstance(config[section], DictConfig), f"set {section}.<key>, not {section}")
    require(isinstance(config.train.words, ListConfig), "train.words must be a list of words")
    require_int("seed", config.seed, 0)
    require_int("batch_size", config.batch_size)
    require_choice("backend", config.backend, ("tuned", "torch"))
    require_choice("traffic", config.traffic, ("fixed", "poisson"))
    require_bool("progress", config.progress)


def _count_antennas_in_file(config: DictConfig, words: Sequence[str]) -> None:
    """A channel from a file has the file's antennas, not the scheme's, unless a word sets them."""
    from_file = isinstance(config.channel, DictConfig) and "path" in config.channel
    if from_file and "channel.antennas" not in map(key_of, words):
        OmegaConf.update(config, "channel.antennas", None, force_add=True)


def _trained_groups(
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


def _adopt(parent: DictConfig, key: str, trained: Any, path: str, words: Sequence[str]) -> None:
    """Copy a weights file's setting into the config, unless a word sets it.

    A file is data: it can name no class to build, and no interpolation to resolve.
    """
    if key not in parent or OmegaConf.is_interpolation(parent, key):
        return
    given = [key_of(word) for word in words if key_of(word) not in LINK_GROUPS]
    current = parent[key]
    if path in given:
        return
    if isinstance(current, DictConfig) and "_target_" in current:
        if isinstance(trained, dict) and trained.get("_target_") == current._target_:
            for name, value in trained.items():
                if not str(name).startswith("_"):
                    _adopt(current, name, value, f"{path}.{name}", words)
    elif any(name.startswith(f"{path}.") for name in given) or path in LINK_GROUPS:
        return
    elif not re.search(r"_target_|\$\{", repr(trained)):
        OmegaConf.update(parent, key, trained, merge=False, force_add=True)
