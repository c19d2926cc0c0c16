"""What `task=` runs. A task is a function of a `Setup` and of its own `task.*` keys."""

import hashlib
import re
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from diffura.configuration.composing import BUILT_IN, Configs, compose
from diffura.configuration.trees import leaves
from diffura.configuration.words import GROUPS, is_sweep, key_of, layered, mended, word_for
from diffura.errors import DiffuraError

if TYPE_CHECKING:
    import pandas

    from diffura.configuration import Setup
    from diffura.evaluation.reporting import Report

#: The tasks whose jobs add to one store. Any other would replace the files of the job before.
_SHARING = ("evaluate", "required_ebn0", "plot")
_LONGEST_NAME = 100  # of a job's folder


def run(*words: str, config_dir: str | Path | None = None, config_name: str | None = None) -> Path:
    """Do what the command line would do for these words, and return the output folder.

    `config_dir` and `config_name` are its `--config-dir` and `--config-name`.
    """
    configs = Configs.at([config_dir], config_name)
    return run_task(with_output_folder([*map(mended, words)], configs), configs)[0]


def run_table(
    *words: str,
    config_dir: str | Path | None = None,
    config_name: str | None = None,
    table: str | None = None,
) -> "pandas.DataFrame":
    """`run`, with nothing printed, for the task's results as a table.

    Its `attrs` hold the output folder as "out", and as "tables" the names that `table` takes.
    """
    import pandas

    configs = Configs.at([config_dir], config_name)
    given = with_output_folder(["progress=false", *map(mended, words)], configs)
    out, report = run_task(given, configs, quiet=True)
    frame = pandas.DataFrame(report.rows(table))
    frame.attrs.update(out=out, tables=report.names())
    return frame


def with_output_folder(words: Sequence[str], configs: Configs = BUILT_IN) -> list[str]:
    """The words, with a new folder as `out` if neither they nor the user's configs name one."""
    named = [word for word in layered(words) if key_of(word) == "out"]
    if named and named != ["out=null"]:
        return list(words)
    if not named and configs != BUILT_IN:
        groups = [word for word in layered(words) if key_of(word) in GROUPS and not is_sweep(word)]
        with suppress(DiffuraError):  # the run reports it
            if dict(leaves(compose(groups, configs)[0])).get("out") is not None:
                return list(words)
    name = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}"
    return list(layered(words, [f"out=outputs/{name}"]))


def run_task(
    words: Sequence[str], configs: Configs, swept: Sequence[str] = (), quiet: bool = False
) -> tuple[Path, "Report"]:
    """Run the task of these words. `swept` are those that tell it from a sweep's other jobs."""
    from diffura.configuration import Setup
    from diffura.configuration.building import instantiate  # these load torch
    from diffura.evaluation.reporting import reporting
    from diffura.tasks.folders import require_own_weights
    from diffura.tasks.usage import check_task, task_name

    setup = Setup.from_words(words, configs)
    task = instantiate("task", setup.plain("task"))
    if task_name(setup) not in _SHARING:
        setup = _in_own_folder(setup, swept)
    with reporting(quiet) as report:
        check_task(setup)
        require_own_weights(setup.out, task_name(setup))
        task(setup)
    return setup.out, report


def _in_own_folder(setup: "Setup", swept: Sequence[str]) -> "Setup":
    """A folder in `out` that is named after the swept words which `out` does not tell apart."""
    own = [word for word in swept if key_of(word) not in setup.references.get("out", ())]
    if not own or "out" in map(key_of, swept):
        return setup
    text = "_".join(own)
    name = re.sub(r"[^\w.=-]+", "_", text, flags=re.ASCII)[:_LONGEST_NAME]
    if name != text:
        name += f"_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
    return setup.with_words(word_for("out", str(setup.out / name)))
