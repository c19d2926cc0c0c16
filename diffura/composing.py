"""Hydra's composition, without global state and with one-line errors."""

import difflib
import re
import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.singleton import Singleton
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from diffura.errors import DiffuraError
from diffura.words import key_of

_PACKAGE = Path(__file__).resolve().parent
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
GROUPS = ("scheme", "receiver", "channel", "codebook", "task", "experiment")

_lock = threading.RLock()


def _by_device(on_cpu: Any, elsewhere: Any, *, _root_: DictConfig) -> Any:
    return on_cpu if str(_root_.device).partition(":")[0] == "cpu" else elsewhere


OmegaConf.register_new_resolver("by_device", _by_device, replace=True)


def compose(
    words: Sequence[str], config_dirs: Sequence[str] = ()
) -> tuple[DictConfig, dict[str, str | None]]:
    """The config for these words, and the option chosen in each group."""
    try:
        composed = _compose(words, config_dirs)
    except CONFIG_ERRORS as error:
        raise explain(error, words, config_dirs) from error
    for key, _, value in (word.partition("=") for word in words):
        if key.partition(".")[0] in GROUPS and "." in key and value[:1] != "{" and value != "null":
            inside = [
                name for name in _known_keys(words, config_dirs) if name.startswith(f"{key}.")
            ]
            if f"{key}._target_" in inside:
                raise DiffuraError(f"{key} is a section; set its keys, such as {inside[-1]}")
    return composed


def _compose(
    words: Sequence[str], config_dirs: Sequence[str]
) -> tuple[DictConfig, dict[str, str | None]]:
    folders = ",".join(f"'file://{Path(folder).resolve()}'" for folder in config_dirs)
    overrides = [*words, f"hydra.searchpath=[{folders}]"]
    with _lock:
        # The caller may be a Hydra program itself: set its state aside, and put it back after.
        instances = Singleton._instances
        borrowed = ("GlobalHydra", "JobRuntime", "VersionBase")
        aside = {kind: instances.pop(kind) for kind in list(instances) if kind.__name__ in borrowed}
        try:
            with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
                config = hydra.compose("config", overrides, return_hydra_config=True)
        finally:
            for kind in [kind for kind in instances if kind.__name__ in borrowed]:
                del instances[kind]
            instances.update(aside)
    choices = {group: config.hydra.runtime.choices.get(group) for group in GROUPS}
    with open_dict(config):
        del config["hydra"]
    return config, choices


def options(group: str, config_dirs: Sequence[str] = ()) -> list[str]:
    """The options of a config group, such as `scheme` or `receiver/skp`."""
    folders = [CONFIG_DIR / group, *(Path(folder) / group for folder in config_dirs)]
    return sorted({file.stem for folder in folders for file in folder.glob("*.yaml")})


def explain(error: Exception, words: Sequence[str], config_dirs: Sequence[str]) -> DiffuraError:
    """One line for an error of Hydra's, with the nearest valid key or the valid options."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        folder, _, option = error.missing_cfg_file.rpartition("/")
        group, _, scheme = folder.partition("/")
        owner = f" for scheme={scheme}" if scheme else ""
        known = ", ".join(options(folder, config_dirs))
        return DiffuraError(f"there is no {group}={option}{owner}; choose from {known}")
    if unknown := re.match(r"Could not override '([^']+)'", text):
        hint = _hint(unknown[1], _known_keys(words, config_dirs))
        return DiffuraError(f"unknown key '{unknown[1]}'{hint}")
    return DiffuraError(" ".join(line.strip() for line in text.splitlines()[:2]))


def _known_keys(words: Sequence[str], config_dirs: Sequence[str]) -> list[str]:
    """The dotted keys that the words' choice of groups has."""
    return _keys_of_groups(tuple(word for word in words if key_of(word) in GROUPS), (*config_dirs,))


@lru_cache(maxsize=64)
def _keys_of_groups(words: tuple[str, ...], config_dirs: tuple[str, ...]) -> list[str]:
    try:
        return list(dotted_keys(OmegaConf.to_container(_compose(words, config_dirs)[0])))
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
