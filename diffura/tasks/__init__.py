"""What `task=` runs. A task is a function of a `Setup` and of its own `task.*` keys."""

import time
import uuid
from collections.abc import Sequence
from pathlib import Path

from diffura.words import key_of


def with_output_folder(words: Sequence[str]) -> list[str]:
    """The words, with a new folder as `out` if they name none."""
    if any(key_of(word) == "out" and word != "out=null" for word in words):
        return list(words)
    name = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}"
    return [*words, f"out=outputs/{name}"]


def run(*words: str, config_dir: str | Path | None = None) -> Path:
    """Do what the command line would do for these words, and return the output folder."""
    return run_task(with_output_folder(words), [] if config_dir is None else [str(config_dir)])


def run_task(words: Sequence[str], config_dirs: Sequence[str]) -> Path:
    """Compose the words, which name an output folder, and run their task."""
    from diffura.building import instantiate  # these load torch
    from diffura.configuration import Setup

    setup = Setup.from_words(words, config_dirs)
    instantiate("task", setup.plain("task"))(setup)
    return setup.out
