"""What the simulating tasks share: budgets, runners and stored points, from a setup."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from diffura import conventions
from diffura.analysis.table import Row
from diffura.configuration import Setup
from diffura.configuration.composing import LINK_GROUPS
from diffura.configuration.words import key_of, layered
from diffura.errors import DiffuraError, require, require_bool
from diffura.evaluation.counting import Simulation
from diffura.evaluation.loop import Budget, Runner
from diffura.evaluation.naming import FELL_BACK
from diffura.evaluation.pictures import PlotSettings
from diffura.evaluation.results import write_results
from diffura.evaluation.store import PointLog, describe
from diffura.evaluation.tables import format_cell
from diffura.evaluation.tally import Tally
from diffura.evaluation.trainers import trainer_options
from diffura.evaluation.underlay import Selection
from diffura.evaluation.workers import Workers
from diffura.schemes import Link
from diffura.tasks.identity import counts_identity, identity_in, own_marks

#: The record of each result of the run -> the label of each curve that has it -> its columns.
_described: ContextVar[dict[Path, dict[object, Row]] | None] = ContextVar("curves", default=None)


def budget_of(setup: Setup) -> Budget:
    """The limits of each point."""
    config = setup.config
    shard = re.fullmatch(r"(\d+)/(\d+)", "0/1" if config.shard is None else str(config.shard))
    if shard is None:
        raise DiffuraError(f"shard must be such as 0/4, not {config.shard!r}")
    part = (int(shard[1]), int(shard[2]))
    return Budget(config.frames, config.max_errors, config.max_seconds, part)


def plot_settings(setup: Setup) -> PlotSettings:
    """The `plot.*` keys, checked before anything is simulated."""
    plot = setup.config.plot
    ys = [str(y) for y in listed(setup.plain("plot.y"))]
    require(ys, "plot.y must name a column")
    stored = None if plot.stored is None else listed(setup.plain("plot.stored"))
    return PlotSettings(
        plot.x,
        tuple(ys),
        require_bool("plot.references", plot.references),
        None if stored is None else tuple(Selection.named(name) for name in stored),
        "" if plot.title is None else str(plot.title),
    )


def listed(value: Any) -> list[Any]:
    """The value of a key that takes one thing, a list, or null."""
    return value if isinstance(value, list) else [] if value is None else [value]


@contextmanager
def storing(setup: Setup) -> Iterator[Workers]:
    """Workers for a run. However the run ends, `results.csv` then shows what the store holds."""
    trainer_options(setup.config.device)
    require(not setup.out.is_file(), f"out={setup.out} is a file, not a folder")
    token = _described.set({})
    try:
        with Workers(setup.config.workers) as workers:
            yield workers
    except BaseException:
        with suppress(OSError, DiffuraError):  # the first error is the one to report
            write_results(setup.out)
        raise
    finally:
        _described.reset(token)
    write_results(setup.out)


def label(path: Path, identity: dict[str, Any], columns: Row) -> None:
    """Write a result's record. Its curves in this run take the place of an earlier run's."""
    records = _described.get()
    rows = {} if records is None else records.setdefault(path, {})
    rows[columns["label"]] = columns
    describe(path, identity, [*rows.values()])


def _channel_name(setup: Setup) -> str | None:
    """A class that replaces a group's is named itself, so that no curve of that group applies."""
    target = str(setup.config.channel._target_)
    return target if setup.given("channel._target_") else setup.choices["channel"]


def link_columns(setup: Setup, link: Link) -> Row:
    """The columns that tell a reader which link a row is about."""
    words = layered(setup.defaults, setup.words)
    prefixes = (
        "weights",
        "backend",
        "traffic",
        "code",  # and codebook
        *(f"{group}." for group in LINK_GROUPS),
    )
    settings = [word for word in words if key_of(word).startswith(prefixes)]
    own = own_marks(setup, link)
    weights = f"weights={own.weights[:8]}" if own.weights and not own.fixed else ""
    return {
        "scheme": setup.choices["scheme"],
        "receiver": _receiver_name(setup),
        "users": link.users,
        "label": setup.label,
        "settings": " ".join(settings + [word for word in words if key_of(word) == "channel"]),
        "channel": _channel_name(setup),
        "antennas": link.antennas,
        "message_bits": link.message_bits,
        "channel_uses": link.channel_uses,
        "seed": setup.config.seed,
        "revision": f"{own.revision} {weights}".strip(),
    }


def mark_fallback(identity: dict[str, Any], columns: Row) -> None:
    """Keep a result of the hand-set values apart from one of the weights that they stand in for."""
    identity["fell_back"] = True
    columns["revision"] = f"{columns['revision']} {FELL_BACK}".strip()


def _receiver_name(setup: Setup) -> str | None:
    """Weights rename `paper`, and tuned ones any receiver. A baseline keeps its name beside."""
    name = setup.choices["receiver"]
    if setup.weights is None:
        return name
    tuned = {"tuned", "grid"} & setup.weights.trained_for.training.keys()
    if tuned and (name == "paper" or setup.config.weights or "grid" in tuned):
        return "tuned" if name in ("paper", "learned", "enhanced") else f"tuned {name}"
    return "learned" if name == "paper" else name


@dataclass(frozen=True)
class Point:
    """A link at one Eb/N0."""

    setup: Setup
    link: Link
    ebn0_db: float
    stream: str = "evaluate"

    @property
    def simulation(self) -> Simulation:
        """The point's frames."""
        config = self.setup.config
        return Simulation(self.link, self.ebn0_db, config.seed, self.stream, config.backend)

    def log(self, out: Path | None = None) -> PointLog:
        """The point's place in the store."""
        config, link = self.setup.config, self.link
        identity = counts_identity(self.setup, link) | {
            "users": link.users,
            "ebn0_db": round(self.ebn0_db, 6) + 0.0,
            "seed": config.seed,
            "stream": self.stream,
            "backend": config.backend,
        }
        columns = link_columns(self.setup, link) | {
            "ebn0_db": self.ebn0_db,
            "snr_db": conventions.snr_db(self.ebn0_db, link.message_bits, link.channel_uses),
        }
        if self.simulation.falls_back:
            mark_fallback(identity, columns)
        identity = identity_in(out := out or self.setup.out, identity, self.setup, link)
        log = PointLog.create(out, identity, columns)
        if _described.get() is not None:  # a mere look into the store changes no label
            label(log.folder / "point.json", identity, columns)
        return log

    def run(self, workers: Workers, budget: Budget, out: Path | None = None) -> Tally:
        """Run the frames that the store lacks, and report the point on standard error."""
        config = self.setup.config
        runner = Runner(workers, config.batch_size, config.device, config.progress)
        tally = runner.run(self.simulation, budget, self.log(out))
        if config.progress:
            name = f"{self.setup.label}, " if self.setup.label else ""
            print(
                f"{name}{self.link.users} users, {self.ebn0_db:g} dB: PUPE "
                f"{format_cell(tally.row(), 'pupe')} in {tally.frames} frames",
                file=sys.stderr,
            )
        return tally


#: What gives a point's totals within a budget: a run, or a look into a store.
Measure = Callable[[Point, Budget], Tally]


def running_on(workers: Workers) -> Measure:
    """The measure that runs the frames which the store lacks."""
    return lambda point, budget: point.run(workers, budget)
