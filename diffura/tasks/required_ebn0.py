"""`task=required_ebn0`: the Eb/N0 that a target error rate needs, at each user count."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import median_low
from typing import Any

from diffura.analysis.table import Row
from diffura.configuration import Setup
from diffura.configuration.building import build_link, warn_outside_training
from diffura.errors import DiffuraWarning, require_choice, require_real
from diffura.evaluation import results
from diffura.evaluation.intervals import Estimate
from diffura.evaluation.pictures import plot_required
from diffura.evaluation.references import converse_of
from diffura.evaluation.reporting import say
from diffura.evaluation.store import key_of, link_keys, whole_record, write_record
from diffura.evaluation.tally import estimate_columns
from diffura.evaluation.threshold import find_crossing
from diffura.schemes import Link
from diffura.schemes.link import MAX_EBN0_DB
from diffura.tasks.identity import counts_identity
from diffura.tasks.points import (
    Measure,
    Point,
    budget_of,
    label,
    link_columns,
    mark_fallback,
    plot_settings,
    running_on,
    storing,
)

_FEWEST_FRAMES = 4  # of a rough look


def required_ebn0(setup: Setup, target: float, metric: str, step_db: float, span_db: float) -> None:
    """Search a grid of `step_db` within `span_db` of `ebn0_db`, for each curve and user count."""
    require_real("task.target", target, 0, 1, open_=True)
    require_choice("task.metric", metric, ("pupe", "total_error"))
    require_real("task.step_db", step_db, 0.001, 10)
    require_real("task.span_db", span_db, step_db, MAX_EBN0_DB / 2)
    plot, curves, rows = plot_settings(setup), setup.curves(), []
    plot.require_stored("required_ebn0")
    with storing(setup) as workers:
        for row in crossings(curves, running_on(workers), target, metric, step_db, span_db):
            rows.append(row)
            with warnings.catch_warnings():  # of damaged records, which the run may yet mend
                warnings.simplefilter("ignore", DiffuraWarning)
                results.write_required(setup.out)
    results.write_required(setup.out)
    results.print_required(rows)
    say(f"\nResults: {setup.out / 'required_ebn0.csv'}, and every point in results.csv")
    say(f"Plot:    {plot_required(setup.out / 'required_ebn0', rows, plot)}")


def crossings(
    curves: list[Setup],
    measure: Measure,
    target: float,
    metric: str,
    step_db: float,
    span_db: float,
) -> Iterator[Row]:
    """The row of each curve and user count, once it is stored."""
    for curve in curves:
        start = median_low(curve.ebn0s_db())
        for users in curve.user_counts():
            search = _Search(curve, build_link(curve, users), measure, start, step_db)
            row = search.run(metric, target, round(span_db / step_db))
            found = row["required_ebn0_db"]
            warn_outside_training(curve, [users], [found] if isinstance(found, float) else [])
            yield row
            if isinstance(found, float):  # the next load is near this one
                start += step_db * round((found - start) / step_db)


@dataclass
class _Search:
    """The grid of points of one link."""

    setup: Setup
    link: Link
    measure: Measure
    start: float
    step: float
    frames: dict[int, int] = field(default_factory=dict)
    fell_back: bool = False  #: at any point so far

    def probe(self, metric: str, target: float, point: int, rough: bool) -> Estimate:
        at = Point(self.setup, self.link, round(self.start + point * self.step, 6))
        self.fell_back |= at.simulation.falls_back
        budget = budget_of(self.setup)
        frames = budget.frames
        looks = [frames // share for share in (16, 4) if frames // share >= _FEWEST_FRAMES]
        for count in [*looks, frames] if rough else [frames]:
            tally = self.measure(at, replace(budget, frames=count))
            rate = tally[metric]
            if not rate.low <= target <= rate.high or (
                rate.value == 0 and target * tally.messages > 10
            ):
                break
        self.frames[point] = tally.frames
        return rate

    def run(self, metric: str, target: float, reach: int) -> Row:
        """Find the crossing, and store it."""
        found = find_crossing(partial(self.probe, metric, target), target, reach)
        required = Estimate(*(self.start + self.step * point for point in found))
        frames, note = None, f"no crossing within {reach * self.step:g} dB of {self.start:g} dB"
        if not math.isnan(found.value):
            frames = self.frames[math.floor(found.value)]
            open_ended = math.isnan(found.low) or math.isnan(found.high)
            note = "too few frames to close the interval" if open_ended else ""
        columns = link_columns(self.setup, self.link)
        row = {key: columns[key] for key in ("scheme", "receiver", "users")}
        row |= estimate_columns("required_ebn0_db", required)
        row |= {"metric": metric, "target": target, "frames": frames, "note": note}
        identity = counts_identity(self.setup, self.link)
        row |= columns | {"converse_ebn0_db": converse_of(self.link, target)} | link_keys(identity)
        identity |= {key: row[key] for key in ("users", "seed", "metric", "target")}
        if self.fell_back:
            mark_fallback(identity, row)
        _store(self.setup, identity, row)
        return row


def _store(setup: Setup, identity: dict[str, Any], row: Row) -> None:
    """The default backend stays out of the key. Release 0.2.0 left out the other one too."""
    plain = identity | {"backend": "torch"}
    paths = [setup.out / "required" / f"{key_of(each)}.json" for each in (identity, plain)]
    stored = whole_record(paths[0])
    if stored and "backend=torch" in str(stored["columns"].get("settings")).split():
        write_record(paths[1], plain, stored["columns"])
        paths[0].unlink(missing_ok=True)
    if setup.config.backend == "torch":
        label(paths[1], plain, row)
    else:
        label(paths[0], identity, row)
