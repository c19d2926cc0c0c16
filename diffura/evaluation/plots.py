"""Drawing tables as PNG and PDF."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diffura.analysis.table import Row, Table
from diffura.io.atomic import write_atomically

_AXIS_NAMES = {
    "ebn0_db": "Eb/N0 (dB)",
    "required_ebn0_db": "Required Eb/N0 (dB)",
    "snr_db": "SNR (dB)",
    "pupe": "PUPE",
    "false_alarm": "False alarms (share of the list)",
    "total_error": "Misses + false alarms",
    "nmse_db": "Channel NMSE (dB)",
    "users": "Active users",
}
_STYLE: Any = {"text.parse_math": True, "font.size": 9, "axes.grid": True, "grid.alpha": 0.25}
_UPPER_LIMIT = "upper limit: no errors seen"
_MARKERS = "osD^PX*"


@dataclass(frozen=True)
class Backdrop:
    """Curves that are not our measurements, as label -> (x, y), and the line that credits them."""

    curves: dict[str, tuple[list[float], list[float]]]
    credit: str = ""


def draw(stem: Path, tables: Sequence[Table], backdrop: Backdrop | None = None) -> Path:
    """Draw a panel for each table, the backdrop in the first, as `stem`.png and `stem`.pdf."""
    with mpl.rc_context(_STYLE):
        columns = min(len(tables), 2 if len(tables) == 4 else 3)
        rows = math.ceil(len(tables) / columns)
        size = (6.4, 4.8) if len(tables) == 1 else (4.6 * columns, 3.9 * rows)
        figure = Figure(figsize=size, layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(tables))]
        for axes, table in zip(panels, tables, strict=True):
            _panel(axes, table, "measured" if backdrop and backdrop.curves else "")
        if backdrop is not None:
            _backdrop(figure, panels[0], backdrop)
        _legend(figure, panels)
        for suffix in ("png", "pdf"):
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=130)
            write_atomically(stem.with_name(f"{stem.name}.{suffix}"), image.getvalue())
    return stem.with_name(f"{stem.name}.png")


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def _axis_name(column: str) -> str:
    return _AXIS_NAMES.get(column, _literal(column.replace("_", " ")))


def _panel(axes: Axes, table: Table, unnamed: str) -> None:
    x = str(table.x)
    groups: dict[object, list[Row]] = {}
    for row in table.rows:
        groups.setdefault(row.get(table.group or ""), []).append(row)
    curves = [(group, y) for group in groups for y in table.y]
    for number, (group, y) in enumerate(curves):
        names = [str(group)] if group not in (None, "") else []
        names += [y] if len(table.y) > 1 else []
        style = {"color": f"C{number % 10}", "marker": _MARKERS[number % len(_MARKERS)]}
        _curve(axes, groups[group], x, y, table.log_y, _literal(", ".join(names) or unnamed), style)
    if table.log_y and any(
        row.get(y) or row.get(f"{y}_high") for row in table.rows for y in table.y
    ):
        axes.set_yscale("log")
    if all(isinstance(row.get(x), int) for row in table.rows):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if any(isinstance(row.get(x), str) for row in table.rows):
        for label in axes.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")
    axes.set_xlabel(_axis_name(x))
    axes.set_ylabel(_axis_name(table.y[0]) if len(table.y) == 1 else "")
    axes.set_title(_literal(textwrap.fill(table.title, 62)), fontsize=9)


def _curve(
    axes: Axes, rows: list[Any], x: str, y: str, log_y: bool, label: str, style: dict[str, Any]
) -> None:
    rows = [row for row in rows if row.get(x) is not None and row.get(y) is not None]
    if not any(isinstance(row[x], str) for row in rows):
        rows.sort(key=lambda row: row[x])
    seen = [row for row in rows if not log_y or row[y] > 0]
    line = style | ({"marker": ""} if len(rows) > 40 else {"markersize": 4})
    # A zero on a log axis leaves a gap in the line.
    heights = [row[y] if not log_y or row[y] > 0 else math.nan for row in rows]
    linestyle = "" if any(isinstance(row[x], str) for row in rows) else "-"
    axes.plot([row[x] for row in rows], heights, label=label, linewidth=1.2, ls=linestyle, **line)
    for row in seen:
        low, high = (row.get(f"{y}_{end}") for end in ("low", "high"))
        if low is not None or high is not None:
            low = row[y] if low is None else max(low, row[y] / 100) if log_y else low
            ends = [low, row[y] if high is None else high]
            axes.plot([row[x]] * 2, ends, color=style["color"], marker="_", linewidth=0.8)
    for row in rows:
        if log_y and row[y] == 0 and row.get(f"{y}_high"):
            axes.plot(row[x], row[f"{y}_high"], "v", color=style["color"], fillstyle="none")
            axes.plot([], [], "kv", fillstyle="none", label=_UPPER_LIMIT)


def _backdrop(figure: Figure, axes: Axes, backdrop: Backdrop) -> None:
    dashes = cycle(["--", ":", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3))])
    for (label, (xs, ys)), dash, marker in zip(backdrop.curves.items(), dashes, cycle("x+1234")):
        style: Any = {"linestyle": dash if len(xs) > 1 else "", "marker": marker, "markersize": 5}
        axes.plot(xs, ys, color="0.4", linewidth=0.9, label=_literal(label), zorder=1, **style)
    if backdrop.credit:
        credit = textwrap.fill(backdrop.credit, int(19 * figure.get_figwidth()))
        figure.supxlabel(_literal(credit), fontsize=6.5, color="0.35")


def _legend(figure: Figure, panels: list[Axes]) -> None:
    """One legend beside the panels if they share their curves, or else one in each."""
    entries = [dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True)) for axes in panels]
    if all(own.keys() <= {*entries[0], _UPPER_LIMIT} for own in entries):
        merged = {label: handle for own in entries for label, handle in own.items()}
        entries = [dict(sorted(merged.items(), key=lambda entry: entry[0] == _UPPER_LIMIT))]
    if len(entries) == 1 and len(entries[0]) > 4:
        labels = [textwrap.fill(label, 34) for label in entries[0]]
        figure.set_figwidth(figure.get_figwidth() + 2.3)
        figure.legend(entries[0].values(), labels, loc="outside right upper", fontsize=7.5)
        return
    for axes, own in zip(panels, entries, strict=False):
        if own:
            axes.legend(own.values(), own.keys(), fontsize=7.5)
