"""Errors against CPU time a frame, for a few settings of each receiver of each scheme.

This makes the picture of docs/choosing.md. A panel's receivers decode the same frames. The folder
keeps the rows of the panels that are not measured again.
"""

import argparse
import csv
import math
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from diffura.analysis.table import Row, Table
from diffura.configuration import Setup, build_link
from diffura.errors import DiffuraWarning
from diffura.evaluation.counting import Simulation
from diffura.evaluation.panels import Panel, draw_curves
from diffura.evaluation.styles import styles_of
from diffura.evaluation.tables import print_table, write_csv
from diffura.evaluation.tally import estimate_columns
from diffura.evaluation.workers import Workers, one_thread

SEED = 2412
RECEIVERS = ("paper", "learned", "enhanced", "quick")
_RING: Any = {"marker": "o", "markersize": 11, "fillstyle": "none", "color": "0.2", "linestyle": ""}
_LINE = {"linewidth": 1.3, "markersize": 5, "zorder": 4}
_NOTE = "The bars are 95% intervals."


class Job(NamedTuple):
    """A panel: a point, its frames, and each receiver's settings. "" is its defaults."""

    point: str
    frames: int
    settings: dict[str, list[str]]


_TANNER = {
    "paper": ["", "additions.check_pattern=true"],
    "learned": ["", "steps=8"],
    "enhanced": ["", "search.starts=8 search.patience=1", "steps=2 order=1 search.starts=4"],
}
_GABOR = {
    "paper": ["", "steps=10"],
    "learned": [""],
    "enhanced": ["", "steps=4 search.retries=1 search.budget=2048"],
}
_CS_LDPC = {
    "paper": ["", "detector.method=amp steps=8"],
    "learned": [""],
    "enhanced": ["", "passes=2 steps=8 detector.steps=12"],
}
JOBS = {
    "skp": Job(
        "scheme=skp users=50 ebn0_db=0.25",
        8,
        {
            "paper": ["", "steps=50"],
            "learned": [""],
            "enhanced": ["", "steps=30 search.patience=2"],
        },
    ),
    "odma": Job(
        "scheme=odma users=200 ebn0_db=0.8",
        6,
        {
            "paper": ["", "steps=20", "patience=1 pool=1 damping=1"],
            "learned": [""],
            "enhanced": [""],
            "quick": [""],
        },
    ),
    "odma_polar": Job(
        "scheme=odma_polar users=50 ebn0_db=0.4",
        6,
        {"paper": ["", "list_size=16"], "enhanced": ["", "list_size=16"]},
    ),
    "tanner": Job("scheme=tanner users=56 ebn0_db=10", 20, _TANNER),
    "cw_gabor": Job("scheme=cw_gabor users=3 ebn0_db=2.5", 200, _GABOR),
    "cs_ldpc": Job("scheme=cs_ldpc users=50 ebn0_db=-9", 6, _CS_LDPC),
    "tanner_cell": Job("scheme=tanner channel=cell users=56 ebn0_db=16", 20, _TANNER),
    "cw_gabor_cell": Job("scheme=cw_gabor channel=cell users=6 ebn0_db=10", 60, _GABOR),
    "cs_ldpc_cell": Job("scheme=cs_ldpc channel=cell users=50 ebn0_db=5", 6, _CS_LDPC),
    "cw_gabor_sourced": Job(
        "scheme=cw_gabor_sourced users=3 ebn0_db=2", 150, _GABOR | {"enhanced": ["", "steps=3"]}
    ),
    "ccs": Job(
        "scheme=ccs users=50 ebn0_db=-2",
        4,
        {"paper": ["", "detector.steps=2"], "enhanced": ["", "detector.steps=2"]},
    ),
}


def measured(name: str, effort: float) -> Iterator[Row]:
    """A row for each setting of this panel. The time includes drawing the frames."""
    job = JOBS[name]
    frames = range(max(2, round(effort * job.frames)))
    for receiver, settings in job.settings.items():
        for own in settings:
            words = [f"receiver={receiver}", *(f"receiver.{each}" for each in own.split())]
            setup = Setup.from_words([*job.point.split(), *words])
            link, (ebn0_db,) = build_link(setup, *setup.user_counts()), setup.ebn0s_db()
            with one_thread():  # loads the kernels
                Simulation(link, ebn0_db + 3, SEED, "validate").count([0])
            tally = Workers(1).tally(
                Simulation(link, ebn0_db, SEED), frames, setup.config.batch_size
            )
            row: Row = {"panel": name, "receiver": receiver, "settings": own or "defaults"}
            row |= {"frames": tally.frames, "ms": 1e3 * tally.seconds / tally.frames}
            yield row | estimate_columns("errors", tally["total_error"])


def _stored(path: Path) -> list[Row]:
    texts = ("panel", "receiver", "settings")
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines()) if path.exists() else ()
    return [{key: cell if key in texts else float(cell) for key, cell in r.items()} for r in rows]


def draw(path: Path, panels: dict[str, list[Any]]) -> None:
    """Time starts at zero in each panel, so that a small difference looks small."""
    lines, styles = math.ceil((len(panels) + 1) / 3), styles_of(RECEIVERS)
    figure, notes = Figure((11, 2.9 * lines), layout="constrained"), {_NOTE: None}
    for number, (name, rows) in enumerate(panels.items(), 1):
        *link, users, ebn0_db = (each.partition("=")[2] for each in JOBS[name].point.split())
        title = f"{' on '.join(link)}: {users} users, {ebn0_db} dB, {rows[0]['frames']:g} frames"
        names: Any = {"x_name": "CPU time a frame (ms)", "y_name": "Misses plus false alarms"}
        table = Table(title, rows, "ms", ("errors",), "receiver", log_y=True, **names)
        axes = figure.add_subplot(lines, 3, number)
        curves = [(each, styles[each.label] | _LINE) for each in Panel(table).curves()]
        notes |= dict.fromkeys(draw_curves(axes, table, curves))
        for row in rows:
            if row["settings"] == "defaults" and row["errors"]:
                axes.plot(row["ms"], row["errors"], **_RING)
        axes.set_xlim(0, 1.1 * max(row["ms"] for row in rows))
        axes.grid(alpha=0.25)
    key = figure.add_subplot(lines, 3, len(panels) + 1)
    key.axis("off")
    handles = [Line2D([], [], **style) for style in (*styles.values(), _RING)]
    key.legend(handles, [*styles, "its default settings"], loc="upper center", frameon=False)
    key.text(0, 0, textwrap.fill(" ".join(notes), 52), fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Measure the named panels, or all, and draw every panel that the folder has."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.choosing", description=__doc__)
    parser.add_argument("panels", nargs="*", help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--effort", type=float, default=1, help="a factor on the frames")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    parser.add_argument("--draw-only", action="store_true")
    given = parser.parse_args()
    if unknown := sorted({*given.panels} - {*JOBS}):
        parser.error(f"there is no panel {unknown[0]}; choose from {', '.join(JOBS)}")
    warnings.simplefilter("ignore", DiffuraWarning)
    rows = _stored(path := given.out / "choosing.csv")
    for name in () if given.draw_only else given.panels or JOBS:
        fresh = list(measured(name, given.effort))
        print_table(Table(JOBS[name].point, fresh))
        write_csv(path, rows := [row for row in rows if row["panel"] != name] + fresh)
    panels = {name: [row for row in rows if row["panel"] == name] for name in JOBS}
    draw(path.with_suffix(".png"), {name: own for name, own in panels.items() if own})
    print(f"Rows and picture: {path} and .png")


if __name__ == "__main__":
    main()
