"""`task=verify`: run stored points on fresh frames, and test their error rates."""

import sys
from collections import Counter
from typing import Any

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.errors import DiffuraError, require, require_real
from diffura.evaluation.agreement import FEWEST_FRAMES, Rerun, agreement, plan
from diffura.evaluation.counting import Simulation
from diffura.evaluation.figures import StoredFigure, stored_names
from diffura.evaluation.reporting import give_notices, keep, say, show
from diffura.evaluation.tables import write_csv
from diffura.evaluation.workers import Workers, batched, one_thread
from diffura.tasks.points import listed

#: The chance that sound code fails any of the tests. Half is kept back, because a stored point
#: that stopped on its errors ends in a bad frame, which can about halve a p-value.
FALSE_ALARM = 0.01


def verify(setup: Setup, only: Any = None, seconds: float = 600) -> None:
    """Check the experiments in `only`, or all, in about `seconds` of CPU time."""
    seconds = require_real("task.seconds", seconds, 0, open_=True)
    figures = [StoredFigure.load(str(name)) for name in listed(only) or stored_names()]
    require(any(each.points for each in figures), "an analysis has no error rates for task=verify")
    reruns = plan(figures, seconds)
    require(reruns, f"no stored point can get {FEWEST_FRAMES} frames in task.seconds={seconds:g}")
    require(not setup.out.is_file(), f"out={setup.out} is a file, not a folder")
    level = FALSE_ALARM / 2 / len(reruns)  # Bonferroni
    curves: dict[str, list[Setup]] = {}
    rows = []
    with Workers(setup.config.workers) as workers:
        for rerun in reruns:
            name = rerun.figure.experiment
            if name not in curves:
                curves[name] = Setup.from_words([f"experiment={name}"], setup.configs).curves()
            curve = curves[name][rerun.point["curve"]]
            rows.append(_row(rerun, _fresh_errors(setup, curve, rerun, workers), level))
            write_csv(setup.out / "verify.csv", rows)
            if setup.config.progress:
                print(f"{len(rows)} of {len(reruns)}: {_where(rows[-1])}", file=sys.stderr)
    _conclude(setup, figures, rows, level)


def _fresh_errors(setup: Setup, curve: Setup, rerun: Rerun, workers: Workers) -> Counter[int]:
    """A number of missed and false messages -> the frames that have so many."""
    config, link = setup.config, build_link(curve, rerun.point["users"])
    simulation = Simulation(link, rerun.point["ebn0_db"], config.seed, "verify", config.backend)
    batches = batched(range(rerun.frames), curve.config.batch_size)
    give_notices()
    with one_thread():
        results = workers.schedule(simulation, batches)
        return Counter(round(errors) for result in results for errors in result().errors())


def _row(rerun: Rerun, fresh: Counter[int], level: float) -> Row:
    figure, point = rerun.figure, rerun.point
    stored = Counter({int(errors): frames for errors, frames in point["errors"].items()})
    row: Row = {"experiment": figure.experiment, "curve": figure.links[point["link"]]["label"]}
    row |= {key: point[key] for key in ("users", "ebn0_db")}
    for name, frames in (("stored", stored), ("fresh", fresh)):
        row[f"{name}_frames"] = frames.total()
        row[f"{name}_errors"] = sum(frames.elements()) / frames.total() / point["users"]
    p_value = agreement(stored, fresh, level)
    return row | {"p_value": p_value, "verdict": "MISMATCH" if p_value < level else "agrees"}


def _where(row: Row) -> str:
    parts = (row["experiment"], row["curve"], f"{row['users']} users", f"{row['ebn0_db']:g} dB")
    return ", ".join(str(part) for part in parts if part)


def _conclude(setup: Setup, figures: list[StoredFigure], rows: list[Row], level: float) -> None:
    table = Table("Missed plus false messages per user, stored and on fresh frames", rows)
    keep("verify", table)
    show(table)
    points = {point["key"] for figure in figures for point in figure.points}
    say(f"\nRan {len(rows)} of {len(points)} stored points; a p-value below {level:.2g} fails.")
    say(f"Table: {setup.out / 'verify.csv'}")
    if failed := [row for row in rows if row["verdict"] != "agrees"]:
        raise DiffuraError(
            f"{len(failed)} of {len(rows)} points differ from the stored results, such as "
            f"{_where(failed[0])}; see {setup.out / 'verify.csv'}"
        )
    say("All of them agree with the stored results.")
