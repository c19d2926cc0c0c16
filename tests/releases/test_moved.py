"""The paths of release 0.1.0 still lead to the same things."""

import importlib
import json
import pickle
import re
from pathlib import Path

from hydra.utils import get_object

from diffura.configuration.composing import CONFIG_DIR
from diffura.moved import MOVED, RENAMED, first_name


def test_every_path_of_the_first_release_resolves():
    lines = Path(__file__).with_name("0.1.0-paths.txt").read_text().splitlines()
    for path in (line for line in lines if not line.startswith("#")):
        get_object(path)


def test_an_old_path_gives_the_very_same_objects():
    for old, new in MOVED.items():
        before, now = (importlib.import_module(f"diffura.{path}") for path in (old, new))
        renamed = {then: getattr(now, name) for then, name in RENAMED.get(old, {}).items()}
        for name, value in (vars(now) | renamed).items():
            assert name.startswith("_") or getattr(before, name) is value, f"{old}.{name}"
    pickled_then = b"cdiffura.inference.denoisers\nRayleighDenoiser\n."
    assert pickle.loads(pickled_then) is get_object("diffura.inference.RayleighDenoiser")


def test_each_target_of_the_configs_keeps_its_released_name():
    records = [json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/record.json")]
    released = {name for record in records for name in record.get("targets", ())}
    objects = [get_object(name) for name in released]
    text = "".join(path.read_text(encoding="utf-8") for path in CONFIG_DIR.rglob("*.yaml"))
    for target in set(re.findall(r"_target_: ([\w.]+)", text)):
        if get_object(target) in objects:
            assert first_name(target) in released, f"{target} needs a line in FIRST_NAMES"


def test_every_module_of_the_second_release_imports():
    lines = Path(__file__).with_name("0.2.0-modules.txt").read_text().splitlines()
    assert all(importlib.import_module(line) for line in lines if not line.startswith("#"))
