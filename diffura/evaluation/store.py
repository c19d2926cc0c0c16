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
from contextlib import ExitStack, suppress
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


class DamagedRecordError(DiffuraError):
    """A record that cannot be read, which the command that made it writes again."""


def write_record(path: Path, identity: dict[str, Any], columns: dict[str, Any]) -> None:
    """Write a versioned JSON file: what defines a result, and the columns that describe it."""
    _write(path, _record(identity, columns))


def _record(identity: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    return {"version": VERSION, "diffura": __version__, "columns": columns, "identity": identity}


def _write(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(record, indent=1, default=_number).encode())


def describe(path: Path, identity: dict[str, Any], rows: list[Row]) -> None:
    """Write a result's record, with a row of columns for each curve that has this result."""
    stored = whole_record(path)
    record = {key: value for key, value in (stored or {}).items() if key != "more_columns"}
    record = (record or _record(identity, {})) | {"columns": rows[0]}
    record |= {"more_columns": rows[1:]} if rows[1:] else {}
    if record != stored:
        _write(path, record)


def described(path: Path) -> list[Row]:
    """The rows that `describe` wrote. A damaged record has none, and gets a warning."""
    try:
        record = read_record(path)
    except DamagedRecordError as error:
        warnings.warn(f"{error}; it is left out until then", DiffuraWarning, stacklevel=2)
        return []
    return [record["columns"], *record.get("more_columns", ())]


def _number(value: Any) -> Any:
    """A number of numpy's or torch's, which a user's analysis may put in a table."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def read_record(path: Path) -> dict[str, Any]:
    """Read what `write_record` wrote."""
    try:
        record = json.loads(path.read_bytes())
        version, record["columns"] = int(record["version"]), dict(record["columns"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        message = f"{path} is damaged; run its command again to mend it"
        raise DamagedRecordError(message) from error
    require(version <= VERSION, f"{path} has format version {version}; upgrade diffura to read it")
    return dict(record)


def whole_record(path: Path) -> dict[str, Any] | None:
    """The record, or None if it is missing or damaged."""
    with suppress(FileNotFoundError, DamagedRecordError):
        return read_record(path)
    return None


def point_path(out: Path, identity: dict[str, Any]) -> Path:
    """The record of the point with this identity."""
    return out / "counts" / key_of(identity) / "point.json"


def stored_columns(out: Path, identity: dict[str, Any]) -> Row | None:
    """What describes the point with this identity, if `out` has it."""
    record = whole_record(point_path(out, identity))
    return None if record is None else record["columns"]


class PointLog:
    """The stored counts of one point."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._file: BinaryIO | None = None
        self._open_files = ExitStack()
        self._columns: Row | None = None  # of the curve that opened it
        self._unended = False

    @classmethod
    def create(cls, out: Path, identity: dict[str, Any], columns: Row) -> Self:
        """Open the point with this identity, which may have counts already."""
        path = point_path(out, identity)
        if (record := whole_record(path)) is None:
            write_record(path, identity, columns)
        elif record.get("diffura") != __version__:
            message = f"{path.parent} was begun by diffura {record.get('diffura')}, and is extended"
            warnings.warn(message, DiffuraWarning, stacklevel=2)
        log = cls(path.parent)
        log._columns = columns
        return log

    def append(self, counts: Counts) -> None:
        """Store a batch."""
        self._write({"frames": counts.indices, "seconds": counts.seconds, "counts": counts.metrics})

    def close(self, stopped: str = "") -> None:
        """Note which budget ended the run, and see the file onto the disk."""
        with self._open_files:
            try:
                if stopped and (self._file is not None or self._unended):
                    self._write({"stopped": stopped, "at": time.time()})
                if self._file is not None:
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
        tally.stopped, self._unended = last_stop[1], not last_stop[0]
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
        columns = self._columns or read_record(self.folder / "point.json")["columns"]
        return self._row(columns, tally or self.tally())

    def rows(self) -> list[Row]:
        """A row for each curve that has the point."""
        tally = self.tally()
        return [self._row(columns, tally) for columns in described(self.folder / "point.json")]

    def _row(self, columns: Row, tally: Tally) -> Row:
        leading = {name: columns.get(name) for name in ("scheme", "receiver", "users", "ebn0_db")}
        return (
            leading | tally.row() | columns | {"key": self.folder.name, "format_version": VERSION}
        )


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
                wanted = bool(described(path)) and whole_record(target) is None
            else:
                wanted = not target.exists() or path.stat().st_size > target.stat().st_size
            if wanted:
                write_atomically(target, path.read_bytes())
