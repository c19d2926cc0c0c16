"""One panel of a figure: a table's curves, over stored curves, bounds and published figures."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from diffura.analysis.table import Row, Table
from diffura.evaluation.styles import Style

_AXIS_NAMES = {
    "ebn0_db": "Eb/N0 (dB)",
    "required_ebn0_db": "Required Eb/N0 (dB)",
    "snr_db": "SNR (dB)",
    "pupe": "PUPE",
    "false_alarm": "False alarms (share of the list)",
    "false_per_user": "False messages per user",
    "total_error": "Misses + false alarms",
    "nmse_db": "Channel NMSE (dB)",
    "nmse_sent_db": "Channel NMSE over the sent users (dB)",
    "users": "Active users",
    "load": "Load (users per slot)",
}
_ZEROS = "The band at 0 holds the points with no errors; a pale bar rises to their upper limit."
_OPEN = "An arrow stands for an end of an interval that the frames cannot place."


@dataclass(frozen=True)
class Backdrop:
    """Curves that are not our measurements, as label -> (x, y), and the line that credits them."""

    curves: dict[str, tuple[list[float], list[float]]]
    credit: str = ""
    bounds: tuple[str, ...] = ()  #: the labels of those that are bounds; the rest are published
    level: float | None = None  #: the error rate at which all of them lie, if they are marks


@dataclass(frozen=True)
class Curve:
    """The rows that have both coordinates, in the order of x."""

    label: str
    y: str
    rows: list[Any]
    link: tuple[object, ...] = ()  #: the link, and what the axis leaves fixed, if the rows tell


@dataclass(frozen=True)
class Panel:
    """A table with axes, and what lies under its curves."""

    table: Table
    stored: list[Row] = field(default_factory=list)  #: rows like the table's
    backdrop: Backdrop | None = None

    def curves(self, stored: bool = False) -> list[Curve]:
        """The table's curves, or the stored ones, in the order of their first rows."""
        table, x = self.table, str(self.table.x)
        groups: dict[object, list[Any]] = {}
        for row in self.stored if stored else table.rows:
            groups.setdefault(row.get(table.group or ""), []).append(row)
        curves = []
        for group, members in groups.items():
            for y in table.y:
                names = [str(group)] if group not in (None, "") else []
                names += [y.replace("_", " ")] if len(table.y) > 1 else []
                rows = [row for row in members if None not in (row.get(x), row.get(y))]
                if not any(isinstance(row[x], str) for row in rows):
                    rows.sort(key=lambda row: row[x])
                if rows:
                    fixed = ("link_key", "ebn0_db" if x == "users" else "users")
                    link = tuple(map(rows[0].get, fixed)) if "link_key" in rows[0] else ()
                    curves.append(Curve(", ".join(names), y, rows, link))
        return curves


def literal(text: object) -> str:
    """Text that Matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")


def draw_curves(axes: Axes, table: Table, curves: Sequence[tuple[Curve, Style]]) -> list[str]:
    """Draw the curves and name the axes. Returns the notes that explain them."""
    x = str(table.x)
    floors = _log_axis(axes, [curve for curve, _ in curves]) if table.log_y else {}
    notes = []
    for number, (curve, style) in enumerate(curves):
        notes += _curve(axes, curve, x, style, floors.get(number))
    xs = [row[x] for curve, _ in curves for row in curve.rows]
    if any(isinstance(value, str) for value in xs):
        for label in axes.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")
    elif table.log_x:
        axes.set_xscale("log", base=2 if all(v > 0 and math.log2(v) % 1 == 0 for v in xs) else 10)
    elif all(isinstance(value, int) for value in xs):
        locator = MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
        axes.xaxis.set_major_locator(locator)
    axes.set_xlabel(literal(table.x_name or _axis_name(x)))
    axes.set_ylabel(literal(table.y_name or (_axis_name(table.y[0]) if len(table.y) == 1 else "")))
    axes.set_title(literal(textwrap.fill(table.title, 56)), fontsize=9)
    return notes


def _axis_name(column: str) -> str:
    words = column.removesuffix("_db").replace("_", " ")
    return _AXIS_NAMES.get(column, words[:1].upper() + words[1:] + " (dB)" * column.endswith("_db"))


def _log_axis(axes: Axes, curves: Sequence[Curve]) -> dict[int, float]:
    """Set up a log axis with a band for zeros below. Returns each curve's height in the band."""
    points = [
        (row[curve.y], row.get(f"{curve.y}_low"), row.get(f"{curve.y}_high"))
        for curve in curves
        for row in curve.rows
    ]
    marks = [y for line in axes.lines for y in np.ravel(line.get_ydata())]
    highs = [high or value for value, _, high in points if (high or value) > 0] + marks
    if not highs:
        return {}
    lows = [value if low is None else max(low, value / 4) for value, low, _ in points if value > 0]
    top = 1.25 * max(highs)
    bottom = min(0.8 * min(lows + highs), top / 12)
    with_zeros = [n for n, curve in enumerate(curves) if any(r[curve.y] <= 0 for r in curve.rows)]
    # Each curve has a lane of its own, so that no zero hides another.
    lanes = len(with_zeros) + 1
    depth = (top / bottom) ** min(0.04 + 0.012 * lanes, 0.16) if with_zeros else 1.0
    axes.set_yscale("log")
    axes.set_ylim(bottom / depth, top)
    decades = math.log10(top / bottom)
    major = LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=9)
    minor = LogLocator(subs=range(2, 10), numticks=12)
    ticks = [[t for t in each.tick_values(bottom, top) if t >= bottom] for each in (major, minor)]
    zero = [bottom / depth**0.5] if with_zeros else []
    axes.yaxis.set_major_locator(FixedLocator(zero + ticks[0]))
    axes.yaxis.set_minor_locator(FixedLocator(ticks[1]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda v, _: _tick(v, bottom, decades)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    if with_zeros:
        axes.axhspan(bottom / depth, bottom, color="0.93", linewidth=0, zorder=0)
    lane = {number: place + 1 for place, number in enumerate(with_zeros)}
    return {n: bottom / depth ** (lane.get(n, 0) / lanes) for n in range(len(curves))}


def _tick(value: float, bottom: float, decades: float) -> str:
    if value < bottom:
        return "0"
    return f"{value:g}" if decades < 2 or value == 1 else f"$10^{{{round(math.log10(value))}}}$"


def _curve(axes: Axes, curve: Curve, x: str, style: Style, floor: float | None) -> list[str]:
    """`floor` is where a log axis shows zero."""
    rows, y = curve.rows, curve.y
    xs = [row[x] for row in rows]
    heights = [row[y] if floor is None or row[y] > 0 else floor for row in rows]
    if any(isinstance(value, str) for value in xs):
        style = style | {"linestyle": ""}
    axes.plot(xs, heights, **style)
    notes = []
    for at, height, row in zip(xs, heights, rows, strict=True):
        low, high = (row.get(f"{y}_{end}") for end in ("low", "high"))
        if unseen := floor is not None and row[y] <= 0:
            notes.append(_ZEROS if high else "The band at 0 holds the zeros.")
        if low is None and high is None:
            continue
        if low is None or high is None:
            arrow = {"arrowstyle": "->", "color": style["color"], "alpha": 0.6, "linewidth": 0.8}
            offset = ScaledTranslation(0, -0.2 if low is None else 0.2, axes.figure.dpi_scale_trans)
            where = (at, height)
            axes.annotate("", where, where, axes.transData + offset, "data", arrow | {"shrinkB": 0})
            notes.append(_OPEN)
        ends = [height if end is None else end for end in (low, high)]
        axes.plot(
            [at, at],
            ends if floor is None else [max(end, floor) for end in ends],
            color=style["color"],
            alpha=(0.2 if unseen else 0.6) * style.get("alpha", 1),
            marker="_",
            markersize=4,
            markevery=[0, 1] if floor is None or ends[0] > floor else [1],
            linewidth=0.8,
            zorder=style["zorder"] - 0.5,
        )
    return notes
