"""A `Setup` is the checked configuration that some words compose to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, ListConfig, OmegaConf

from diffura.configuration.adopting import (
    adopt,
    beyond_papers,
    distorts_samples,
    pretrained,
    trained_groups,
)
from diffura.configuration.composing import (
    BUILT_IN,
    CONFIG_ERRORS,
    LINK_GROUPS,
    Configs,
    compose,
    dotted_keys,
    explain,
    references,
    with_own_words,
)
from diffura.configuration.words import key_of, layered, mended, word_for
from diffura.errors import require, require_bool, require_choice, require_int, require_real
from diffura.parameters.weights import Weights
from diffura.schemes.link import MAX_EBN0_DB, MAX_USERS


@dataclass(frozen=True)
class Setup:
    """A resolved config, the words that made it, and the weights that it names."""

    config: DictConfig
    choices: dict[str, str | None]  #: config group -> the option chosen
    words: tuple[str, ...]
    weights: Weights | None
    label: str = ""  #: the name of its curve, in an experiment
    defaults: tuple[str, ...] = ()  #: words that give way to `words` and to a weights file
    configs: Configs = BUILT_IN
    #: each key whose value is made from other keys -> those keys
    references: dict[str, set[str]] = field(default_factory=dict)

    @classmethod
    def from_words(
        cls,
        words: Sequence[str],
        configs: Configs | Sequence[str] = BUILT_IN,
        label: str = "",
        defaults: Sequence[str] = (),
    ) -> Self:
        """Compose the words. A `weights=` file supplies the settings that the words leave open.

        `configs` may be just a list of folders with configs of the user's own.
        """
        configs = configs if isinstance(configs, Configs) else Configs.at(configs)
        words = layered(configs.words, (mended(word) for word in words))
        defaults = layered(mended(word) for word in defaults)
        config, choices = compose(layered(defaults, words), configs)
        try:
            if config.weights is None:
                weights = pretrained(config, choices["channel"], words)
            else:
                weights = Weights.load(Path(str(config.weights)).expanduser())
                groups = trained_groups(weights.trained_for, words, choices)
                config, choices = compose(layered(groups, defaults, words), configs)
                for group in ("receiver",) if choices["experiment"] else LINK_GROUPS:
                    adopt(config, group, weights.trained_for.settings.get(group), group, words)
            _count_antennas_in_file(config, [*defaults, *words])
            made_from = references(config)
            OmegaConf.resolve(config)
            _check(config)
        except CONFIG_ERRORS as error:
            raise explain(error, words, configs) from error
        return cls(config, choices, words, weights, label, defaults, configs, made_from)

    @classmethod
    def from_command(cls, words: Sequence[str], configs: Configs) -> Self:
        """`from_words`, where the values in a config of the user's own count as words too."""
        words = [mended(word) for word in words]
        return cls.from_words(words, with_own_words(configs, words))

    def with_words(self, *words: str) -> Self:
        """The same setup with these words on top."""
        return self.from_words([*self.words, *words], self.configs, self.label, self.defaults)

    def without(self, *words: str) -> Self:
        """The same setup, had these of its words not been given."""
        kept = [word for word in self.words if word not in words]
        return self.from_words(kept, self.configs, self.label, self.defaults)

    def for_training(self) -> Self:
        """The same setup with `train.words`, and any `train.adapt_words`, beneath the user's."""
        config, words = self.config, self.plain("train.words")
        if beyond_papers(config.channel) or config.traffic == "poisson":
            words += self._adapt_words()
        if not self.given("train.words"):  # a scheme's words serve receivers with other keys too
            known = {*dotted_keys({"receiver": self.plain("receiver")})}
            words = [w for w in words if not w.startswith("receiver.") or key_of(w) in known]
        if distorts_samples(config.channel):
            words.append("receiver.front_end=true")
        setup = self.from_words(self.words, self.configs, self.label, words)
        names = setup.plain("train.parameters")
        if setup.config.receiver.get("front_end") and names != "all":
            names = [*(names if isinstance(names, list) else [names]), "front_end.*"]
            words.append(word_for("train.parameters", names))
            setup = self.from_words(self.words, self.configs, self.label, words)
        return setup

    def _adapt_words(self) -> list[str]:
        lists = self.plain("train.adapt_words")
        require(isinstance(lists, dict), "train.adapt_words must map receivers to lists of words")
        words = lists.get(self.choices["receiver"], lists.get("default", []))
        require(isinstance(words, list), "train.adapt_words must map receivers to lists of words")
        # Weights that are fine-tuned keep the depth, and all else, that they were trained with.
        fixed = {*dotted_keys(self.weights.trained_for.settings)} if self.weights else set()
        return [word for word in words if key_of(word) not in fixed]

    def curves(self) -> list[Self]:
        """One setup for each list of words under `curves`, or else just this one."""
        require(isinstance(self.config.curves, DictConfig), "curves must map labels to words")
        setups = []
        for label, entry in self.config.curves.items():
            require(isinstance(entry, ListConfig), f"curve '{label}' must be a list of words")
            nested = len(entry) > 0 and all(isinstance(words, ListConfig) for words in entry)
            for words in entry if nested else [entry]:
                setups.append(self.from_words([*words, *self.words], self.configs, str(label)))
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
        if settings["receiver"].get("front_end") is False:
            del settings["receiver"]["front_end"]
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
    for section in ("plot", "train", "ablate", "tune"):
        require(isinstance(config[section], DictConfig), f"set {section}.<key>, not {section}")
    require(isinstance(config.train.words, ListConfig), "train.words must be a list of words")
    require_bool("receiver.front_end", config.receiver.get("front_end", False))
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
