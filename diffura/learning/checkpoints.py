"""A run's folder and its checkpoints, which are safetensors files: resuming unpickles nothing."""

import copy
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from lightning.pytorch.plugins.io import CheckpointIO
from torch import nn

from diffura.analysis.table import Row
from diffura.errors import DiffuraError, require
from diffura.evaluation.tables import write_csv
from diffura.io.tensors import read_tree, write_tree
from diffura.parameters.weights import TrainedFor

WEIGHTS, BEST, LAST, LOG = "weights.safetensors", "best.ckpt", "last.ckpt", "log.csv"


@dataclass(frozen=True)
class Destination:
    """Where a run's files go, and what they record."""

    out: Path
    names: list[str]  #: the constants to save: those trained now or loaded before
    trained_for: TrainedFor
    key: str  #: a hash of all that a resumed run must share with the checkpoint

    def stored_log(self) -> list[Row]:
        """The log of the run to resume, if any. A folder with another run's files is refused."""
        out = self.out
        if not (out / LAST).exists():
            require(
                not (out / WEIGHTS).exists(),
                f"{out / WEIGHTS} exists, without a checkpoint to resume; choose another out",
            )
            return []
        checkpoint = read_tree(out / LAST)
        require(
            checkpoint.get("key") == self.key,
            f"{out} holds a training run with other settings; choose another out",
        )
        return _log_of(checkpoint)


def _log_of(checkpoint: dict[str, Any]) -> list[Row]:
    return checkpoint["callbacks"]["Monitor"]["history"]


@contextmanager
def alone_in(out: Path, task: str) -> Iterator[None]:
    """Refuse while another job runs this task in `out`. The lock ends with its process."""
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            with suppress(NotImplementedError):  # a file system without locks
                held.enter_context(FileLock(out / f".{task}.lock", timeout=0))
        except Timeout:
            raise DiffuraError(
                f"another job is running task={task} in {out}; give each job an out of its own"
            ) from None
        yield


class Checkpoints(CheckpointIO):
    """Holds a copy of the last whole step, which can be written however the next one ends."""

    def __init__(self, destination: Destination, module: nn.Module, keep_last: bool) -> None:
        super().__init__()
        self.destination, self.module, self.keep_last = destination, module, keep_last
        self.saved_step: int | None = None
        self.saved_at = time.monotonic()
        self._held: dict[str, Any] | None = None

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        """Write the file in one step, but hold `last.ckpt` until `flush`."""
        if Path(path).name != LAST:
            write_tree(Path(path), checkpoint)
            return
        moving = dict(self.module.named_parameters(remove_duplicate=False))
        fixed = [value for name, value in checkpoint["state_dict"].items() if name not in moving]
        uncopied = {id(value): value for value in (*fixed, _log_of(checkpoint))}
        self._held = copy.deepcopy(checkpoint, uncopied)

    def flush(self) -> None:
        """Write the step that is held, with its log."""
        if (held := self._held) is None:
            return
        out = self.destination.out
        if self.saved_step is None:
            self.destination.stored_log()  # a job that no lock kept out may have been quicker
        write_tree(out / LAST, held)
        if self.keep_last:
            write_tree(out / WEIGHTS, {key: held[key] for key in ("weights", "trained_for")})
        write_csv(out / LOG, _log_of(held))
        self._held, self.saved_step, self.saved_at = None, held["global_step"], time.monotonic()

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        """Read the file onto the CPU."""
        return read_tree(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        """Delete the file."""
        Path(path).unlink(missing_ok=True)
