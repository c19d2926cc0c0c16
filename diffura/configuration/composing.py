"""Hydra's composition, without global state and with one-line errors."""

import difflib
import pickle
import re
import threading
from collections.abc import Iterable, Sequence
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

from diffura.configuration.parts import part_of, set_parts
from diffura.configuration.trees import dotted_keys, overlap
from diffura.configuration.words import GROUPS, is_sweep, key_of, word_for
from diffura.errors import DiffuraError, require

_PACKAGE = Path(__file__).resolve().parent.parent
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
_NOISE_KEY = re.compile(r"(?i)(.*\.)?(si?nr|e[bs][_/]?n[0o]|n0|noise)(_?dbs?)?s?")
#: The config groups that define a link.
LINK_GROUPS = ("scheme", "channel", "codebook", "code", "receiver")

#: Config group -> the option chosen.
Choices = dict[str, str | None]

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


def compose(words: Sequence[str], configs: Configs = BUILT_IN) -> tuple[DictConfig, Choices]:
    """The config for these words, and the option chosen in each group."""
    try:
        composed = _compose([word for word in words if not part_of(key_of(word))], configs)
        set_parts(composed[0], words)
    except (*CONFIG_ERRORS, RecursionError) as error:
        raise explain(error, words, configs) from error
    require(
        composed[1]["task"],
        f"{configs.name}.yaml must build on our config: name it otherwise than config.yaml, and "
        "start it with 'defaults: [config, _self_]'",
    )
    return composed


def _compose(words: Sequence[str], configs: Configs) -> tuple[DictConfig, Choices]:
    """Hydra takes 0.1 s to read its files, so each choice of groups is read once, and copied."""
    values, stamp = _plain_values(words, configs), _stamp(configs)
    rest = tuple(word for word in words if word not in values)
    with suppress(*CONFIG_ERRORS):  # Hydra words the error
        config, choices = (
            pickle.loads(_read_once(rest, configs, stamp)) if stamp else _read(rest, configs)
        )
        for word in OverridesParser.create().parse_overrides(values):
            _keep_section(config, word.key_or_group, word.value())
            OmegaConf.update(config, word.key_or_group, word.value())
        return config, choices
    return _read(words, configs)


def _plain_values(words: Sequence[str], configs: Configs) -> list[str]:
    """The words that can be applied last: each sets a value that no later + or ~ touches."""
    values: list[str] = []
    edited: list[str] = []
    for word in reversed(words):
        key = key_of(word)
        if word.startswith(("+", "~")):
            edited.append(key)
        elif _sets_value(word, configs):
            if any(overlap(key, other) for other in edited):
                edited.append(key)
            else:
                values.insert(0, word)
    return values


def _sets_value(word: str, configs: Configs) -> bool:
    key = key_of(word)
    if key in GROUPS or not re.fullmatch(r"(?!hydra\b)[\w.]+", key) or is_sweep(word):
        return False
    return not any(Path(folder, key).is_dir() for folder in configs.folders)


def _keep_section(config: DictConfig, key: str, value: object) -> None:
    """Refuse a single value in place of the keys of a class."""
    if key.partition(".")[0] in GROUPS and not isinstance(value, dict | None):
        node = OmegaConf.select(config, key, throw_on_resolution_failure=False)
        if isinstance(node, DictConfig) and "_target_" in node:
            *_, example = dotted_keys(OmegaConf.to_container(node), f"{key}.")
            raise DiffuraError(f"{key} is a section; set its keys, such as {example}")


def _stamp(configs: Configs) -> tuple[tuple[Path, int], ...] | None:
    """When each config file changed, or None if the folders cannot be watched cheaply."""
    paths = (path for folder in configs.folders for path in Path(folder).rglob("*"))
    files = list(islice(paths, _MOST_WATCHED))
    start = Path(configs.folders[0], f"{configs.name}.yaml")
    if len(files) == _MOST_WATCHED or "://" in str(configs.folders) or start not in files:
        return None
    if b"searchpath" in start.read_bytes():  # more folders
        return None
    return tuple((path, path.stat().st_mtime_ns) for path in files if path.is_file())


@lru_cache(maxsize=256)
def _read_once(words: tuple[str, ...], configs: Configs, _stamp: object) -> bytes:
    """Kept in memory as a pickle, which gives a copy far sooner than `deepcopy` does."""
    return pickle.dumps(_read(words, configs))


def _read(words: Sequence[str], configs: Configs) -> tuple[DictConfig, Choices]:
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
    if isinstance(error, RecursionError) or "maximum recursion depth" in text:
        return DiffuraError("a config holds lists or sections that are nested too deep")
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
    if _NOISE_KEY.fullmatch(key):
        return "; did you mean 'ebn0_db'? It sets the noise, as Eb/N0 in dB"
    near = [name for name in known if name.endswith(f".{key}")]
    near += difflib.get_close_matches(key, known, n=1, cutoff=0.7)
    return f"; did you mean '{near[0]}'?" if near else "; add --cfg job to list the keys"
