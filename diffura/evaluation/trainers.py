"""What the evaluation and the training loop share: a quiet Lightning trainer and a progress bar."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from diffura.errors import DiffuraError, require
from diffura.evaluation.reporting import give_notices


def accelerator() -> torch.device | None:
    """The kind of device that this machine has beside its CPU, if any."""
    try:
        present = torch.accelerator.current_accelerator()
    except RuntimeError:  # torch 2.6 without one
        return None
    return present if present is not None and torch.accelerator.device_count() else None


def trainer_options(device: str, count: int = 1) -> dict[str, Any]:
    """Trainer arguments for `count` devices of a kind such as "cpu" or "cuda:1", with no output."""
    try:
        parsed = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise DiffuraError(f"device must be such as cpu or cuda:0, not {device!r}") from error
    require(
        parsed.type != "mps",
        "device=mps has no double precision, which the receivers need; use device=cpu",
    )
    if parsed.type != "cpu":
        present = accelerator()
        require(
            present is not None
            and present.type == parsed.type
            and (parsed.index or 0) + count <= torch.accelerator.device_count(),
            f"device={device} is not available on this machine; use device=cpu",
        )
        require(
            parsed.type in AcceleratorRegistry,
            f"Lightning does not run on device={device}; use device=cpu",
        )
    first = None if parsed.type == "cpu" else parsed.index
    return {
        "accelerator": parsed.type,
        "devices": count if first is None else list(range(first, first + count)),
        # Under Slurm, Lightning would load any program's hpc_ckpt_N.ckpt from the working folder.
        "default_root_dir": Path(__file__).parent,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
    }


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and advice, which is about data sets that we do not have."""
    names = [name for name in logging.root.manager.loggerDict if name.startswith("lightning")]
    loggers = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    except SystemExit as stop:  # how Lightning ends on Ctrl-C and SIGTERM
        if isinstance(stop, SIGTERMException) or isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


class ProgressBar:
    """A bar on a terminal's standard error, with a note at its end."""

    def __init__(self, title: str, total: int, shown: bool) -> None:
        console = Console(stderr=True)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=console,
            auto_refresh=False,  # no thread of its own: workers are forked while it shows
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not (shown and console.is_terminal),
        )
        self._task = self._progress.add_task(title, total=total, note="")
        self._drawn_at = 0.0

    def __enter__(self) -> "ProgressBar":
        give_notices()  # the input has been accepted, and the wait begins
        if not self._progress.disable:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()

    def show(self, done: int, note: str) -> None:
        """Move the bar, and redraw it up to ten times a second."""
        now = self._progress.get_time()
        if not self._progress.disable and now - self._drawn_at > 0.1:
            self._progress.update(self._task, completed=done, note=note, refresh=True)
            self._drawn_at = now
