"""Counts on disk, in `out/counts/<key>/`. The key is a hash of all that the counts depend on.

Each run appends to a file of its own, one line a batch. So runs need no lock, a killed run can
tear only its own last line, and folders merge by copying files. A frame that two files hold is
counted once.
"""

import hashlib
import json
import os
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, Self

from diffura import __version__
from diffura.analysis.table import Row
from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.evaluation.counting import ERROR_RATES, Counts
from diffura.evaluation.tally import Tally
from diffura.io.atomic import write_atomically

VERSION = 1
MAX_FRAMES = 10**9


def key_of(identity: dict[str, Any]) -> str:
    """A hash of plain data that does not depend on the order of keys."""
    text = json.dumps(json.loads(json.dumps(identity)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def link_keys(identity: dict[str, Any]) -> Row:
    """What finds stored curves: a hash of the transmitter and channel, and one of the link."""
    setting = {key: identity.get(key) for key in ("scheme", "channel", "codebook", "traffic")}
    setting |= {"code": identity["code"]} if "code" in identity else {}
    receiver = {key: identity.get(key) for key in ("receiver", "weights")}
    return {"setting_key": key_of(setting), "link_key": key_of(setting | receiver)}


def write_record(path: Path, identity: dict[str, Any], columns: dict[str, Any]) -> None:
    """Write a versioned JSON file: what defines a result, and the columns that describe it."""
    record = {"version": VERSION, "diffura": __version__, "columns": columns, "identity": identity}
    write_atomically(path, json.dumps(record, indent=1, default=_number).encode())


def _number(value: Any) -> Any:
    """A number of numpy's or torch's, which a user's analysis may put in a table."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def read_record(path: Path) -> dict[str, Any]:
    """Read what `write_record` wrote."""
    try:
        record = json.loads(path.read_bytes())
        version, record["columns"] = int(record["version"]), dict(record["columns"])
    except (ValueError, KeyError, TypeError) as error:
        raise DiffuraError(f"{path} is damaged; delete it and run its command again") from error
    require(version <= VERSION, f"{path} has format version {version}; upgrade diffura to read it")
    return dict(record)


class PointLog:
    """The stored counts of one point."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._file: BinaryIO | None = None
        self._open_files = ExitStack()

    @classmethod
    def create(cls, out: Path, identity: dict[str, Any], columns: Row) -> Self:
        """Open the point with this identity, which may have counts already."""
        log = cls(out / "counts" / key_of(identity))
        path = log.folder / "point.json"
        if not path.exists():
            write_record(path, identity, columns)
        elif (record := read_record(path)).get("diffura") != __version__:
            message = f"{log.folder} was begun by diffura {record.get('diffura')}, and is extended"
            warnings.warn(message, DiffuraWarning, stacklevel=2)
        return log

    def append(self, counts: Counts) -> None:
        """Store a batch."""
        self._write({"frames": counts.indices, "seconds": counts.seconds, "counts": counts.metrics})

    def close(self, stopped: str = "") -> None:
        """Note which budget ended the run, and see the file onto the disk."""
        with self._open_files:
            if self._file is not None:
                try:
                    if stopped:
                        self._write({"stopped": stopped, "at": time.time()})
                    os.fsync(self._file.fileno())
                finally:
                    self._file = None

    def _write(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        try:
            if self._file is None:
                path = self.folder / f"{uuid.uuid4().hex[:16]}.jsonl"
                self._file = self._open_files.enter_context(path.open("xb", buffering=0))
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder)) from error

    def _entries(self) -> Iterator[Counts | tuple[float, str]]:
        for path in sorted(self.folder.glob("[!.]*.jsonl")):
            with path.open("rb") as file:
                for number, line in enumerate(file, 1):
                    try:
                        yield _parse(line)
                    except (ValueError, KeyError, TypeError, AttributeError):
                        if line.endswith(b"\n") and line.strip():  # else a torn last line
                            message = f"{path}: line {number} is damaged, and is left out"
                            warnings.warn(message, DiffuraWarning, stacklevel=2)

    def tally(self) -> Tally:
        """The totals over every stored frame."""
        tally, last_stop = Tally(), (0.0, "interrupted")
        for entry in self._entries():
            if isinstance(entry, Counts):
                tally.add(entry)
            else:
                last_stop = max(last_stop, entry)
        tally.stopped = last_stop[1]
        return tally

    def by_frame(self, *metrics: str, ratios: bool = True) -> dict[int, list[float]]:
        """Each stored frame's index -> its value of each metric, or the numerator alone."""
        values: dict[int, list[float]] = {}
        for entry in self._entries():
            if isinstance(entry, Counts):
                counts = [entry.metrics[metric] for metric in metrics]
                for i, index in enumerate(entry.indices):
                    own = [x[i] / max(y[i], 1) if ratios else x[i] for x, y in counts]
                    values.setdefault(index, own)
        return values

    def first(self, frames: int, *metrics: str) -> tuple[Tally, list[list[float]]]:
        """The totals over the first `frames` frames, and each of `metrics` frame by frame."""
        tally, values = Tally(), self.by_frame(*metrics)
        for entry in self._entries():
            if isinstance(entry, Counts) and (
                early := [i for i, index in enumerate(entry.indices) if index < frames]
            ):
                tally.add(entry.subset(early))
        return tally, [[values[index][i] for index in range(frames)] for i in range(len(metrics))]

    def link_keys(self) -> Row:
        """The point's `link_keys`."""
        return link_keys(read_record(self.folder / "point.json").get("identity", {}))

    def row(self, tally: Tally | None = None) -> Row:
        """The point's row of `results.csv`."""
        columns: Row = read_record(self.folder / "point.json")["columns"]
        leading = {name: columns.get(name) for name in ("scheme", "receiver", "users", "ebn0_db")}
        counted = (tally or self.tally()).row()
        return leading | counted | columns | {"key": self.folder.name, "format_version": VERSION}


def _parse(line: bytes) -> Counts | tuple[float, str]:
    entry = json.loads(line)
    if "stopped" in entry:
        return float(entry["at"]), str(entry["stopped"])
    indices = [int(index) for index in entry["frames"]]
    metrics = {
        str(name): ([float(x) for x in top], [float(y) for y in bottom])
        for name, (top, bottom) in entry["counts"].items()
    }
    whole = all(len(top) == len(bottom) == len(indices) for top, bottom in metrics.values())
    if not (
        whole
        and 0 <= min(indices) <= max(indices) < MAX_FRAMES
        and metrics.keys() >= {*ERROR_RATES}
    ):
        raise ValueError("inconsistent counts")
    return Counts(indices, metrics, float(entry["seconds"]))


def stored_points(out: Path) -> list[PointLog]:
    """Every point in an output folder."""
    return [PointLog(path.parent) for path in sorted(out.glob("counts/*/point.json"))]


def merge(source: Path, out: Path) -> None:
    """Copy the counts and estimates of `source` into `out`."""
    require(stored_points(source), f"{source} holds no stored results")
    for pattern in ("counts/*/point.json", "counts/*/[!.]*.jsonl", "required/[!.]*.json"):
        for path in source.glob(pattern):
            target = out / path.relative_to(source)
            if path.suffix == ".json":
                read_record(path)
            grown = path.suffix == ".jsonl" and target.exists()
            if not target.exists() or (grown and path.stat().st_size > target.stat().st_size):
                write_atomically(target, path.read_bytes())
