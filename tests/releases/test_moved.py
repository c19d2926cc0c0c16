"""The paths of release 0.1.0 still lead to the same things."""

import importlib
import pickle
from pathlib import Path

from hydra.utils import get_object

from diffura.moved import MOVED


def test_every_path_of_the_first_release_resolves():
    lines = Path(__file__).with_name("0.1.0-paths.txt").read_text().splitlines()
    for path in (line for line in lines if not line.startswith("#")):
        get_object(path)


def test_an_old_path_gives_the_very_same_objects():
    for old, new in MOVED.items():
        before, now = (importlib.import_module(f"diffura.{path}") for path in (old, new))
        for name, value in vars(now).items():
            assert name.startswith("_") or getattr(before, name) is value, f"{old}.{name}"
    pickled_then = b"cdiffura.inference.denoisers\nRayleighDenoiser\n."
    assert pickle.loads(pickled_then) is get_object("diffura.inference.RayleighDenoiser")
