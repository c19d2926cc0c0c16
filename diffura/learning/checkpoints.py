"""A run's folder and its checkpoints, which are safetensors files: resuming unpickles nothing."""

import copy
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO

from diffura.analysis.table import Row
from diffura.errors import DiffuraError, require
from diffura.evaluation.tables import write_csv
from diffura.io.tensors import DamagedFileError, read_tree, write_tree
from diffura.learning.locking import alone_in  # noqa: F401  # its path in 0.2.0
from diffura.parameters.weights import WEIGHTS, TrainedFor

BEST, LAST, LOG = "best.ckpt", "last.ckpt", "log.csv"


@dataclass(frozen=True)
class Destination:
    """Where a run's files go, and what they record."""

    out: Path
    names: list[str]  #: what to save beside that which is trained: all that was loaded before
    trained_for: TrainedFor
    key: str  #: a hash of all that a resumed run must share with the checkpoint

    def stored(self) -> tuple[Path | None, dict[str, Any]]:
        """The checkpoint to resume, if any. A folder with another run's files is refused.

        If the last one is missing or cut short, the run goes on from the best one.
        """
        out = self.out
        for path in (out / LAST, out / BEST):
            if checkpoint := _whole(path):
                require(
                    checkpoint.get("key") == self.key,
                    f"{out} holds a training run with other settings; choose another out",
                )
                return path, checkpoint
        if left := [name for name in (WEIGHTS, LAST, BEST) if (out / name).exists()]:
            raise DiffuraError(
                f"{out / left[0]} exists, without a checkpoint to resume; choose another out, "
                f"or delete {' and '.join(left)} to train anew"
            )
        return None, {}

    def stored_log(self) -> list[Row]:
        """The log of the run to resume, if any."""
        path, checkpoint = self.stored()
        return _log_of(checkpoint) if path else []


def validated(row: Row) -> bool:
    """Whether a step of the log has its error rates."""
    return "total_error" in row


def best_row(history: list[Any]) -> dict[str, Any]:
    """The validated step with the fewest errors; of equals, the latest."""
    rows: list[Any] = [row for row in reversed(history) if validated(row)]
    return min(rows, key=lambda row: row["total_error"])


def _log_of(checkpoint: dict[str, Any]) -> list[Row]:
    return checkpoint["callbacks"]["Monitor"]["history"]


def _weights_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return {key: checkpoint[key] for key in ("weights", "trained_for")}


def _whole(path: Path) -> dict[str, Any]:
    """The file's content, or nothing if it is missing or cut short."""
    try:
        return read_tree(path) if path.exists() else {}
    except DamagedFileError:
        return {}


class Checkpoints(CheckpointIO):
    """Holds a copy of the last whole step, which can be written however the next one ends."""

    def __init__(self, destination: Destination, keep_last: bool) -> None:
        super().__init__()
        self.destination, self.keep_last = destination, keep_last
        self.saved_step: int | None = None
        self.saved_at = time.monotonic()
        self._held: dict[str, Any] | None = None
        self._best: dict[str, Any] = {}  # `last.ckpt` has a copy, so it can mend every other file

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        """Write the file in one step, but hold `last.ckpt` until `flush`."""
        if Path(path) != self.destination.out / LAST:
            write_tree(Path(path), checkpoint)
            if Path(path) == self.destination.out / BEST:
                self._best = read_tree(Path(path))
            return
        log = _log_of(checkpoint)
        self._held = copy.deepcopy(checkpoint, {id(log): log})

    def flush(self) -> None:
        """Write the step that is held, with its log."""
        if (held := self._held) is None:
            return
        out = self.destination.out
        if self.saved_step is None:
            self.destination.stored_log()  # a job that no lock kept out may have been quicker
        earlier = self._best.get("global_step") != held["global_step"]
        write_tree(out / LAST, held | {"best": self._best if earlier else {}})
        if self.keep_last:
            write_tree(out / WEIGHTS, _weights_of(held))
        write_csv(out / LOG, _log_of(held))
        self._held, self.saved_step, self.saved_at = None, held["global_step"], time.monotonic()

    def mend(self) -> None:
        """Write again each file of the stored run that is missing or cut short."""
        path, last = self.destination.stored()
        if path is None:
            return
        out, log = self.destination.out, _log_of(last)
        copies = (_whole(out / BEST), last.pop("best", {}), last)
        step = best_row(log)["step"] if any(map(validated, log)) else None
        self._best = next((each for each in copies if each and each["global_step"] == step), {})
        kept = last if self.keep_last else self._best
        if not _whole(out / WEIGHTS) and step is not None:
            require(kept, f"{out / WEIGHTS} and {BEST} are both damaged; choose another out")
            write_tree(out / WEIGHTS, _weights_of(kept))
        if self._best and not copies[0]:
            write_tree(out / BEST, self._best)
        if path != out / LAST:
            write_tree(out / LAST, last)
        write_csv(out / LOG, log)

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        """Read the file onto the CPU."""
        return read_tree(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        """Delete the file."""
        Path(path).unlink(missing_ok=True)
