"""`task=trace`: what each step achieves, where messages are lost, and misses against alarms."""

import math
import time
from collections import Counter

import pandas

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup
from diffura.configuration.building import build_link, warn_outside_training
from diffura.errors import require, require_int, require_real
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import keep, say, show
from diffura.evaluation.tables import write_csv
from diffura.evaluation.tracing import STAGES, TABLES, Trace
from diffura.evaluation.trainers import ProgressBar, trainer_options
from diffura.evaluation.workers import one_thread
from diffura.kernels import plain_torch

_FILES = {"steps": "trace.csv", "lost": "trace_lost.csv", "tradeoff": "trace_tradeoff.csv"}


def trace(setup: Setup) -> None:
    """Trace the first `frames` frames of one point. They are the frames of `task=evaluate`."""
    config, users, ebn0s_db = setup.config, setup.user_counts(), setup.ebn0s_db()
    require(
        len(users) == len(ebn0s_db) == 1,
        f"task=trace takes one point; give such as users={users[0]} ebn0_db={ebn0s_db[0]:g}",
    )
    require(not setup.out.is_file(), f"out={setup.out} is a file, not a folder")
    frames, seconds = require_int("frames", config.frames), config.max_seconds
    seconds = math.inf if seconds is None else require_real("max_seconds", seconds, 0)
    trainer_options(config.device)
    warn_outside_training(setup, users, ebn0s_db)
    link, found = build_link(setup, users[0]).to(config.device), Trace()
    start, bar = time.monotonic(), ProgressBar("Tracing", frames, config.progress)
    with one_thread(), plain_torch(config.backend == "torch"), bar:
        for index in range(frames):
            found.add(link, link.simulate(ebn0s_db[0], [index], config.seed), [index])
            bar.show(index + 1, f"{len(found.lost)} missed")
            if time.monotonic() - start > seconds:
                break
    for name in TABLES:
        write_csv(setup.out / _FILES[name], rows := found.rows(name))
        keep(name, Table("", rows), main=name == "steps")
    show(Table(f"The missed messages of {index + 1} frames", _summary(found)))
    title = f"{setup.choices['scheme']}, {setup.choices['receiver']}: {users[0]} users"
    picture = draw(setup.out / "trace", _panels(found), f"{title} at {ebn0s_db[0]:g} dB")
    say(f"\nTables: {setup.out / _FILES['steps']}, {_FILES['lost']} and {_FILES['tradeoff']}")
    say(f"Plot:   {picture}")


def _summary(found: Trace) -> list[Row]:
    counts = Counter(dict.fromkeys(STAGES, 0))
    counts.update(str(row["stage"]) for row in found.lost)
    return [{"stage": stage, "messages": count} for stage, count in counts.items()]


def _panels(found: Trace) -> list[Table]:
    """Means over the frames, of which one that has finished keeps its last values."""
    steps = pandas.DataFrame(found.steps).drop(columns="stage").astype(float)
    means = steps.pivot(index="step", columns="frame").ffill().T.groupby(level=0).mean().T
    means = means.dropna(axis=1, how="all").reset_index().astype({"step": int})
    rows = [
        {str(key).replace("_", " "): value for key, value in row.items() if not math.isnan(value)}
        for row in means.to_dict("records")
    ]

    def panel(title: str, unit: str, *columns: str) -> Table:
        curves: list[Row] = [
            {"step": row["step"], "value": row[name], "curve": name}
            for name in columns
            for row in rows
            if name in row
        ]
        return Table(title, curves, "step", ("value",), "curve", y_name=unit)

    # Of the lists with equally many false messages, the last has the fewest misses.
    best = {row["false_per_user"]: row for row in found.tradeoff.rows()}
    tradeoff = [row | {"curve": "least score varied"} for row in best.values()]
    panels = [
        panel("Residual", "Energy over the noise's", "residual energy"),
        panel("Progress", "Mean count a frame", "candidates", "found", "false"),
        panel(
            "Missing messages, by the stage that they have reached", "Mean count a frame", *STAGES
        ),
        Table(
            "Misses against false alarms",
            tradeoff,
            "false_per_user",
            ("pupe",),
            "curve",
            log_y=True,
        ),
    ]
    return [each for each in panels if each.rows]
