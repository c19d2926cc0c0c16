"""Tasks may share an output folder, but none replaces a file of another."""

import re
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Any

from diffura.errors import DiffuraError, require
from diffura.evaluation.figures import stored_names
from diffura.learning.checkpoints import BEST, LAST, WEIGHTS
from diffura.parameters.weights import Weights

RECORD, TRIALS = "tune.json", "trials.csv"
#: The two tasks that write `weights.safetensors` -> the files by which a run of theirs is known.
_TRACES = {"train": (LAST, BEST), "tune": (RECORD, TRIALS)}
#: The names of the tasks' tables and plots. Each may have a number after it.
_STEMS = (
    "results", "paired", "required_ebn0", "log", "training", "trials", "ablation", "values",
    "depth", "verify", "trace", "trace_lost", "trace_tradeoff",
)  # fmt: skip


def how_weights_were_made(out: Path) -> dict[str, Any] | None:
    """What the folder's weights file records of its run, or None if there is no whole one."""
    with suppress(DiffuraError):
        return Weights.load(out / WEIGHTS).trained_for.training
    return None


def require_own_weights(out: Path, task: str) -> None:
    """Refuse to train in the folder of a search, and to search in that of a training run."""
    if task not in _TRACES:
        return
    if (how := how_weights_were_made(out)) is not None:
        owners = ["tune" if "tuned" in how else "train"]
    else:
        owners = [each for each, names in _TRACES.items() if any((out / n).exists() for n in names)]
    for owner in owners:
        require(
            owner == task,
            f"{out} holds a run of task={owner}, and task={task} would replace its {WEIGHTS}; "
            "choose another out",
        )


def free_stem(wanted: str, taken: Container[str]) -> str:
    """A name for the files of an analysis, which no other task uses and `taken` does not hold.

    Names are compared in lower case, as the file systems of macOS and Windows do.
    """
    reserved = "|".join(map(re.escape, (*_STEMS, *stored_names())))
    if re.fullmatch(rf"({reserved})(_\d+)?", wanted, re.IGNORECASE):
        wanted = f"analysis_{wanted}"
    stem, number = wanted, 1
    while stem.lower() in taken:
        number += 1
        stem = f"{wanted}-{number}"
    return stem
