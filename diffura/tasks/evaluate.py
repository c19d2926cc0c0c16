"""`task=evaluate`: the error rates at each user count and Eb/N0."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup
from diffura.configuration.building import build_link, warn_outside_training
from diffura.errors import require, require_choice, require_int
from diffura.evaluation.counting import compare_lists
from diffura.evaluation.pairing import paired_rows
from diffura.evaluation.pictures import plot_results
from diffura.evaluation.reporting import keep, notice, say
from diffura.evaluation.results import print_paired, print_results
from diffura.evaluation.store import PointLog
from diffura.evaluation.tables import write_csv
from diffura.evaluation.workers import one_thread
from diffura.io import format_message
from diffura.io.writers import write_arrays
from diffura.tasks.points import (
    Measure,
    Point,
    budget_of,
    listed,
    plot_settings,
    running_on,
    storing,
)


def evaluate(setup: Setup, replay: int | None = None, against: Any = None) -> None:
    """Run every point, or with `replay` decode one frame again and show its errors.

    `against` names the curves from which the others' paired differences are taken.
    """
    curves = setup.curves()
    if replay is not None:
        points = [point for curve in curves for point in _points(curve)]
        require(len(points) == 1, f"task.replay needs one point, not {len(points)}")
        _replay(points[0], require_int("task.replay", replay, 0))
        return
    plot, baselines = plot_settings(setup), labels_named(curves, against)
    plot.require_stored("evaluate", "required_ebn0")
    for curve in curves:  # a mistake in the last curve should not wait for the first to run
        budget_of(curve)
        warn_outside_training(curve, curve.user_counts(), curve.ebn0s_db())
    with storing(setup) as workers:
        measured = measure_curves(curves, running_on(workers))
    print_results([row for row, _ in measured])
    if paired := paired_rows(measured, baselines):
        print_paired(paired)
        write_csv(setup.out / "paired.csv", paired)
    elif baselines:
        notice("task.against: no other curve has frames at the same users, Eb/N0 and seed")
    say(f"\nResults: {setup.out / 'results.csv'}" + ", and paired.csv" * bool(paired))
    rows = [row | log.link_keys() for row, log in measured]
    say(f"Plot:    {plot_results(setup.out / 'results', rows, plot)}")


def labels_named(curves: list[Setup], against: Any) -> list[str]:
    """The labels in `task.against`."""
    labels = list(dict.fromkeys(curve.label for curve in curves))
    names = [str(name) for name in listed(against)]
    require(len(labels) > 1 or not names, "task.against needs an experiment with several curves")
    return [require_choice("task.against", name, labels) for name in names]


def measure_curves(curves: list[Setup], measure: Measure) -> list[tuple[Row, PointLog]]:
    """The row of each point, and its place in the store."""
    measured = []
    for curve in curves:
        for point in _points(curve):
            tally, log = measure(point, budget_of(curve)), point.log()
            measured.append((log.row(tally), log))
    return measured


def _points(setup: Setup) -> Iterator[Point]:
    for users in setup.user_counts():
        link = build_link(setup, users)
        yield from (Point(setup, link, ebn0_db) for ebn0_db in setup.ebn0s_db())


def _replay(point: Point, index: int) -> None:
    with one_thread():
        frames, decoded = point.simulation.run([index])
    missed, false, listed = compare_lists(frames, decoded, 0)
    say(f"Frame {index}: {listed} listed, {len(missed)} missed, {len(false)} false")
    rows: list[Row] = []
    for kind, words in (("missed", missed), ("false", false)):
        for sender, bits in words:
            digits = format_message(np.frombuffer(bits, np.uint8))
            say(f"{kind:6} {digits}" + (f" from user {sender}" if sender >= 0 else ""))
            rows.append({"error": kind, "message": digits, "user": sender if sender >= 0 else None})
    keep("errors", Table("", rows))
    arrays = {
        "y": frames.y,
        "sent_bits": frames.bits,
        "gains": frames.gains,
        "listed_bits": decoded.bits[decoded.valid],
    }
    path = point.setup.out / f"frame_{index}.npz"
    saved = {name: array.cpu().numpy() for name, array in arrays.items()}
    write_arrays(path, saved | {"n0": np.array(frames.n0)})
    say(f"Signal and messages: {path}")
