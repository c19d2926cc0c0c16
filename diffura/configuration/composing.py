"""Hydra's composition, without global state and with one-line errors."""

import copy
import difflib
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, Self

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.singleton import Singleton
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from diffura.configuration.words import is_sweep, key_of, word_for
from diffura.errors import DiffuraError, require

_PACKAGE = Path(__file__).resolve().parent.parent
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
GROUPS = ("scheme", "receiver", "channel", "codebook", "task", "experiment")
#: The config groups that define a link.
LINK_GROUPS = ("scheme", "channel", "codebook", "receiver")

_MOST_WATCHED = 1000  # files in the folders of configs
_lock = threading.RLock()


def _by_device(on_cpu: Any, elsewhere: Any, *, _root_: DictConfig) -> Any:
    return on_cpu if str(_root_.device).partition(":")[0] == "cpu" else elsewhere


OmegaConf.register_new_resolver("by_device", _by_device, replace=True)


@dataclass(frozen=True)
class Configs:
    """The config that composition starts from, and the folders that are searched, in order."""

    name: str = "config"
    folders: tuple[str, ...] = (str(CONFIG_DIR),)  #: or Hydra's pkg:// addresses, after the first
    words: tuple[str, ...] = ()  #: what a config of the user's own sets, from `with_own_words`

    @classmethod
    def at(
        cls,
        dirs: Iterable[str | Path | None] = (),
        name: str | None = None,
        path: str | Path | None = None,
    ) -> Self:
        """As the flags give them: `path` is searched before our configs, and `dirs` after."""
        named = [Path(each).expanduser() for each in (path, CONFIG_DIR, *dirs) if each is not None]
        for folder in named:
            require(folder.is_dir(), f"{folder}: no such folder of configs")
        configs = cls(folders=tuple(str(folder.resolve()) for folder in named))
        return configs.starting_from("config" if name is None else str(name).removesuffix(".yaml"))

    def starting_from(self, name: str) -> Self:
        """The same folders for this config. Hydra needs the one that holds it to come first."""
        first = [folder for folder in self.folders if Path(folder, f"{name}.yaml").is_file()][:1]
        return replace(self, name=name, folders=tuple(dict.fromkeys([*first, *self.folders])))

    def search_word(self) -> list[str]:
        """Hydra's word for the folders after the first, if there are any."""
        addresses = [each if "://" in each else f"file://{each}" for each in self.folders[1:]]
        return [word_for("hydra.searchpath", addresses)] if addresses else []


BUILT_IN = Configs()


def compose(
    words: Sequence[str], configs: Configs = BUILT_IN
) -> tuple[DictConfig, dict[str, str | None]]:
    """The config for these words, and the option chosen in each group."""
    try:
        composed = _compose(words, configs)
    except CONFIG_ERRORS as error:
        raise explain(error, words, configs) from error
    require(
        composed[1]["task"],
        f"{configs.name}.yaml must build on our config: name it otherwise than config.yaml, and "
        "start it with 'defaults: [config, _self_]'",
    )
    known: list[str] = []
    for key, _, value in (word.partition("=") for word in words):
        if key.partition(".")[0] in GROUPS and "." in key and value[:1] != "{" and value != "null":
            known = known or _known_keys(words, configs)
            inside = [name for name in known if name.startswith(f"{key}.")]
            if f"{key}._target_" in inside:
                raise DiffuraError(f"{key} is a section; set its keys, such as {inside[-1]}")
    return composed


def with_own_words(configs: Configs, words: Sequence[str]) -> Configs:
    """`configs` with a word for each value that the user's own config changes.

    Those values then count as given: they prevail over curves, `train.words` and a weights file.
    """
    if configs.name == BUILT_IN.name:
        return configs
    own, choices = compose([word for word in words if key_of(word) in GROUPS], configs)
    groups = [f"{group}={option}" for group, option in choices.items() if option]
    usual = dict(leaves(compose(groups, configs.starting_from(BUILT_IN.name))[0]))
    changed = [
        word_for(key, value)
        for key, value in leaves(own)
        if (key not in usual or usual[key] != value)
        and key.partition(".")[0] != "curves"
        and key not in GROUPS
        and re.fullmatch(r"[\w.]+", key, re.ASCII)
        and not re.search(r"[{?]", repr(value))  # no interpolation, dict or missing value
    ]
    return replace(configs, words=tuple(changed))


def leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted key and the unresolved value of each setting in a config."""
    plain: Any = OmegaConf.to_container(node) if OmegaConf.is_config(node) else node
    for key, value in plain.items():
        if isinstance(value, dict) and all(re.fullmatch(r"\w+", str(name)) for name in value):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def references(config: DictConfig) -> dict[str, set[str]]:
    """Each key whose value is made from other keys -> those keys."""
    found: dict[str, set[str]] = {}
    for key, value in leaves(config):
        for dots, name in re.findall(r"\$\{(?:oc\.[\w.]+:)?(\.*)([\w.]+)", repr(value)):
            above = key.split(".")[: -len(dots)] if dots else []
            found.setdefault(key, set()).add(".".join([*above, name]))
    return found


def _compose(words: Sequence[str], configs: Configs) -> tuple[DictConfig, dict[str, str | None]]:
    """Hydra takes 0.1 s to read its files, so each choice of groups is read once, and copied."""
    edits = [index + 1 for index, word in enumerate(words) if word.startswith(("+", "~"))]
    values = [word for word in words[max(edits, default=0) :] if _sets_value(word, configs)]
    if (stamp := _stamp(configs)) is not None:
        with suppress(*CONFIG_ERRORS):  # Hydra words the error
            rest = tuple(word for word in words if word not in values)
            config, choices = copy.deepcopy(_read_once(rest, configs, stamp))
            for value in OverridesParser.create().parse_overrides(values):
                OmegaConf.update(config, value.key_or_group, value.value())
            return config, choices
    return _read(words, configs)


def _sets_value(word: str, configs: Configs) -> bool:
    key = key_of(word)
    if key in GROUPS or not re.fullmatch(r"(?!hydra\b)[\w.]+", key) or is_sweep(word):
        return False
    return not any(Path(folder, key).is_dir() for folder in configs.folders)


def _stamp(configs: Configs) -> tuple[tuple[Path, int], ...] | None:
    """When each config file changed, or None if the folders cannot be watched cheaply."""
    paths = (path for folder in configs.folders for path in Path(folder).rglob("*"))
    files = list(islice(paths, _MOST_WATCHED))
    if (
        len(files) == _MOST_WATCHED
        or configs.name != BUILT_IN.name
        or "://" in str(configs.folders)
    ):
        return None
    return tuple((path, path.stat().st_mtime_ns) for path in files if path.is_file())


@lru_cache(maxsize=256)
def _read_once(
    words: tuple[str, ...], configs: Configs, _stamp: object
) -> tuple[DictConfig, dict[str, str | None]]:
    return _read(words, configs)


def _read(words: Sequence[str], configs: Configs) -> tuple[DictConfig, dict[str, str | None]]:
    overrides = [*words, *configs.search_word()]
    with _lock:
        # The caller may be a Hydra program itself: set its state aside, and put it back after.
        instances = Singleton._instances
        borrowed = ("GlobalHydra", "JobRuntime", "VersionBase")
        aside = {kind: instances.pop(kind) for kind in list(instances) if kind.__name__ in borrowed}
        try:
            with hydra.initialize_config_dir(configs.folders[0], version_base="1.3"):
                config = hydra.compose(configs.name, overrides, return_hydra_config=True)
        finally:
            for kind in [kind for kind in instances if kind.__name__ in borrowed]:
                del instances[kind]
            instances.update(aside)
    choices = {group: config.hydra.runtime.choices.get(group) for group in GROUPS}
    with open_dict(config):
        del config["hydra"]
    return config, choices


def options(group: str, configs: Configs = BUILT_IN) -> list[str]:
    """The options of a config group, such as `scheme` or `receiver/skp`."""
    folders = [Path(folder) / group for folder in configs.folders]
    return sorted({file.stem for folder in folders for file in folder.glob("*.yaml")})


def explain(error: Exception, words: Sequence[str], configs: Configs) -> DiffuraError:
    """One line for an error of Hydra's, with the nearest valid key or the valid options."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        folder, _, option = error.missing_cfg_file.rpartition("/")
        if not folder or error.missing_cfg_file == configs.name:
            return DiffuraError(
                f"there is no {error.missing_cfg_file}.yaml in {', '.join(configs.folders)}; "
                "name its folder with --config-dir"
            )
        group, _, scheme = folder.partition("/")
        owner = f" for scheme={scheme}" if scheme else ""
        known = ", ".join(options(folder, configs))
        return DiffuraError(f"there is no {group}={option}{owner}; choose from {known}")
    if unknown := re.match(r"Could not override '([^']+)'", text):
        hint = _hint(unknown[1], _known_keys(words, configs))
        return DiffuraError(f"unknown key '{unknown[1]}'{hint}")
    return DiffuraError(" ".join(line.strip() for line in text.splitlines()[:2]))


def _known_keys(words: Sequence[str], configs: Configs) -> list[str]:
    """The dotted keys that the words' choice of groups has."""
    groups = [word for word in words if key_of(word) in GROUPS]
    try:
        return list(dotted_keys(OmegaConf.to_container(_compose(groups, configs)[0])))
    except CONFIG_ERRORS:
        return []


def _hint(key: str, known: list[str]) -> str:
    near = [name for name in known if name.endswith(f".{key}")]
    near += difflib.get_close_matches(key, known, n=1, cutoff=0.7)
    return f"; did you mean '{near[0]}'?" if near else "; add --cfg job to list the keys"


def dotted_keys(node: Any, prefix: str = "") -> Iterator[str]:
    """Every key of nested dicts, as a dotted path."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield f"{prefix}{key}"
            yield from dotted_keys(value, f"{prefix}{key}.")
