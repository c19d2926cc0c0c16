"""`task=evaluate`: the error rates at each user count and Eb/N0."""

from collections.abc import Iterator

import numpy as np

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup
from diffura.configuration.building import build_link, warn_outside_training
from diffura.errors import require, require_int
from diffura.evaluation.counting import compare_lists
from diffura.evaluation.reporting import keep, say
from diffura.evaluation.results import plot_results, print_results
from diffura.evaluation.workers import one_thread
from diffura.io import format_message
from diffura.io.writers import write_arrays
from diffura.tasks.points import Point, budget_of, plot_settings, storing


def evaluate(setup: Setup, replay: int | None = None) -> None:
    """Run every point, or with `replay` decode one frame again and show its errors."""
    curves = setup.curves()
    if replay is not None:
        points = [point for curve in curves for point in _points(curve)]
        require(len(points) == 1, f"task.replay needs one point, not {len(points)}")
        _replay(points[0], require_int("task.replay", replay, 0))
        return
    plot = plot_settings(setup)
    for curve in curves:  # a mistake in the last curve should not wait for the first to run
        budget_of(curve)
        warn_outside_training(curve, curve.user_counts(), curve.ebn0s_db())
    rows = []
    with storing(setup) as workers:
        for curve in curves:
            for point in _points(curve):
                tally = point.run(workers, budget_of(curve))
                rows.append(point.log().row(tally) | {"label": curve.label})
    print_results(rows)
    say(f"\nResults: {setup.out / 'results.csv'}")
    say(f"Plot:    {plot_results(setup.out, rows, *plot)}")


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
