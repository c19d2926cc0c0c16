"""The keys that name a part of the user's own: a dotted class name, or a mapping with `_target_`.

Hydra cannot set a key inside one that is null or text, so their overrides are applied here.
"""

import re
import sys
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from diffura.configuration.trees import leaves
from diffura.configuration.words import key_of, value_of

RECEIVER_PARTS = ("front_end", "denoiser", "gain_prior", "accept_test")
PART_KEYS = (*(f"receiver.{part}" for part in RECEIVER_PARTS), "loss")
_TRAINING_KEYS = ("train.optimizer", "train.scheduler", "train.logger")  # which are set alike
#: The parts that diffura brings: name -> class. A weights file may choose these, and no others.
STOCK_PARTS = {"site": "diffura.inference.SitePrior"}
_DOTTED = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")


def part_of(key: str) -> str | None:
    """The key of a part, or of a class for training, that this key is or lies in."""
    keys = (*PART_KEYS, *_TRAINING_KEYS)
    return next((each for each in keys if f"{key}.".startswith(f"{each}.")), None)


def as_mapping(value: Any) -> Any:
    """The value of a part's key, with a name as the mapping that it stands for."""
    value = STOCK_PARTS.get(value, value) if isinstance(value, str) else value
    return {"_target_": value} if isinstance(value, str) and _DOTTED.fullmatch(value) else value


def class_of(value: Any) -> str | None:
    """The class that the value of a part's key names, if any."""
    node = as_mapping(value)
    return str(node["_target_"]) if isinstance(node, dict) and "_target_" in node else None


def unresolved(config: DictConfig, part: str) -> Any:
    """The value of a part's key, as plain data that still has its interpolations."""
    section, _, name = part.rpartition(".")
    parent = config[section] if section else config
    if not isinstance(parent, DictConfig) or name not in parent:
        return None
    node: Any = OmegaConf.to_container(OmegaConf.masked_copy(parent, [name]))
    return node[name]


def set_parts(config: DictConfig, words: Iterable[str]) -> None:
    """Apply those of the overrides that concern parts. None of them needs a `+`."""
    switched_off: dict[str, object] = {}
    for word in words:
        key = key_of(word)
        if (part := part_of(key)) is None:
            continue
        value, node = value_of(key, [word]), as_mapping(unresolved(config, part))
        if key != part:
            _put(config, part, node if isinstance(node, dict) else {})
            _put(config, key, value)
            if word.startswith("~"):
                with open_dict(config):
                    del OmegaConf.select(config, key.rpartition(".")[0])[key.rpartition(".")[2]]
        elif isinstance(new := as_mapping(value), dict) and isinstance(node, dict):
            another = len({class_of(new), class_of(node)} - {None}) > 1
            _put(config, part, new if another else node | new)  # which takes no old arguments
        else:
            _put(config, part, value)
            switched_off |= {} if value else {part: value}
    for part, value in switched_off.items():  # a weaker layer's arguments do not switch it on
        if class_of(unresolved(config, part)) is None:
            _put(config, part, value)


def _put(config: DictConfig, key: str, value: Any) -> None:
    OmegaConf.update(config, key, value, merge=False, force_add=True)


def for_hydra(word: str) -> str:
    """The override in a form that Hydra's own composition lets pass."""
    key = key_of(word)
    if part_of(key) is None:
        return word
    return f"++{key}={'null' if word.startswith('~') else word.partition('=')[2]}"


def find_own_modules(config: DictConfig) -> None:
    """Let Python import from the working directory, if the config names a module that is there.

    Spawned workers and the ranks of DDP take `sys.path` from this process.
    """
    here = Path(HydraConfig.get().runtime.cwd) if HydraConfig.initialized() else Path.cwd()
    for key, value in leaves(config):
        if key.endswith("._target_") or key in PART_KEYS or key.startswith("train."):
            for name in re.findall(r"(\w+)(?:\.\w+)+", str(value)):
                there = (here / f"{name}.py").is_file() or (here / name).is_dir()
                if there and name not in sys.modules and find_spec(name) is None:
                    sys.path.append(str(here))
                    return
