"""From an experiment's output folder to its stored figure, with no simulation."""

import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from diffura import __version__
from diffura.configuration import Setup
from diffura.configuration.words import word_for
from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.evaluation.figures import StoredFigure
from diffura.evaluation.loop import Budget
from diffura.evaluation.pairing import paired_rows
from diffura.evaluation.pictures import default_axis
from diffura.evaluation.store import key_of, read_record
from diffura.evaluation.tally import Tally
from diffura.tasks import analyse
from diffura.tasks.evaluate import labels_named, measure_curves
from diffura.tasks.identity import link_identity
from diffura.tasks.points import Point, budget_of, link_columns, plot_settings
from diffura.tasks.required_ebn0 import crossings
from diffura.tasks.usage import task_name

FIRST_FRAMES = 4  #: whose counts are kept one by one


def settings_key(setup: Setup, curves: list[Setup]) -> str:
    """A hash of the settings that an experiment's results depend on."""
    task = {key: value for key, value in setup.plain("task").items() if value is not None}
    keys = ("users", "ebn0_db", "seed", "frames", "max_errors", "backend")
    each = []
    for curve in curves:
        own = link_identity(curve) | {key: curve.plain(key) for key in keys}
        if task_name(setup) == "analyse":
            names = analyse.chosen(curve, task.get("only"))
            own = {name: analyse.identity_of(curve, name) for name in names}
        each.append([curve.label, own])
    return key_of({"task": task, "curves": each})


def pack(experiment: str, folder: Path, *config_dirs: Path) -> StoredFigure:
    """Walk through the experiment as its task would, and take each result from the folder."""
    require(folder.is_dir(), f"{folder}: no such folder")
    words = [f"experiment={experiment}", word_for("out", str(folder))]
    setup = Setup.from_words(words, [str(each) for each in config_dirs])
    curves, task, plot = setup.curves(), task_name(setup), plot_settings(setup)
    command = f"diffura experiment={experiment}"
    reader = _Reader(curves, f"run {command} out={folder} to its end first")
    axes: dict[str, Any] = {"title": plot.title, "x": None, "y": list(plot.y)}
    found: dict[str, Any] = {}
    if task == "evaluate":
        measured = measure_curves(curves, reader.measure)
        found["paired"] = paired_rows(measured, labels_named(curves, setup.plain("task.against")))
        axes["x"] = plot.x or default_axis([row for row, _ in measured])
    elif task == "required_ebn0":
        search = {key: value for key, value in setup.plain("task").items() if key != "_target_"}
        found["crossings"] = list(crossings(curves, reader.measure, **search))
    elif task == "analyse":
        found["analyses"] = reader.analyses(setup.plain("task.only"))
    else:
        raise DiffuraError(f"{experiment} has task={task}, whose results are not stored")
    if reader.longer:
        message = (
            f"{experiment}: {len(reader.longer)} points hold more frames than the experiment asks "
            "for, and are stored whole; raise its frames or max_errors to match"
        )
        warnings.warn(message, DiffuraWarning, stacklevel=2)
    seconds, key = round(sum(reader.seconds.values()), 1), settings_key(setup, curves)
    about = (experiment, command, __version__, task, setup.config.seed, seconds, key, axes)
    return StoredFigure(*about, reader.links, list(reader.points.values()), **found)


class _Reader:
    """Stands in for the simulation, and notes what the task asks for."""

    def __init__(self, curves: list[Setup], remedy: str) -> None:
        self.curves, self.remedy = curves, remedy
        self.links: list[dict[str, Any]] = []
        self.points: dict[tuple[str, str], dict[str, Any]] = {}
        self.seconds: dict[str, float] = {}
        self.longer: set[str] = set()

    def measure(self, point: Point, budget: Budget) -> Tally:
        log = point.log()
        tally, key = log.tally(), log.folder.name
        counts = log.by_frame("pupe", "false_per_user", ratios=False)
        errors = [round(sum(counts[index])) for index in sorted(counts)]
        spent = sum(errors) >= (budget.max_errors or math.inf)
        require(
            spent or all(map(tally.has, budget.indices)),
            f"{point.setup.label or 'the point'} at {point.link.users} users and "
            f"{point.ebn0_db:g} dB has {tally.frames} of {budget.frames} frames; {self.remedy}",
        )
        whole = budget_of(point.setup)
        if tally.frames > whole.frames or sum(errors[:-1]) >= (whole.max_errors or math.inf):
            self.longer.add(key)
        link = link_columns(point.setup, point.link) | log.link_keys()
        del link["users"]
        if link not in self.links:
            self.links.append(link)
        self.seconds[key] = tally.seconds
        self.points[point.setup.label, key] = {
            "link": self.links.index(link),
            "curve": next(i for i, curve in enumerate(self.curves) if curve is point.setup),
            "users": point.link.users,
            "ebn0_db": point.ebn0_db,
            "key": key,
            "frames": tally.frames,
            "seconds": float(f"{tally.seconds:.3g}"),
            "stopped": "frames" if tally.frames >= budget.frames else "errors",
            "sums": tally.sums(),
            "errors": dict(sorted(Counter(errors).items())),
            "first": [[*map(round, counts[i])] for i in range(FIRST_FRAMES) if i in counts],
        }
        return tally

    def analyses(self, only: Any) -> list[dict[str, Any]]:
        tables = []
        for curve in self.curves:
            for name in analyse.chosen(curve, only):
                path = analyse.record_path(curve, name)
                require(path.exists(), f"the analysis {name} is missing; {self.remedy}")
                record = read_record(path)["columns"]
                self.seconds[path.stem] = record["seconds"]
                stem = analyse.stem_of(curve, name)
                tables += [{"name": stem, "table": table} for table in record["tables"]]
        return tables
