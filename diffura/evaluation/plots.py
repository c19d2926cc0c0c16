"""Drawing tables as PNG and PDF: the layout of the panels, and their one legend."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from diffura.analysis.table import Table
from diffura.evaluation.panels import Backdrop, Panel, draw_curves, literal
from diffura.evaluation.styles import DASHES, Style, styles_of
from diffura.evaluation.tables import cells_of
from diffura.io.atomic import write_atomically

_STYLE: Any = {"text.parse_math": True, "font.size": 9, "axes.grid": True, "grid.alpha": 0.25}
_OWN = {"linewidth": 1.3, "markersize": 4.5, "zorder": 4}
_STORED = {"linewidth": 2.2, "markersize": 3.5, "alpha": 0.45, "zorder": 3}
_OVER_STORED = {"markersize": 6.5}
_MOST_MARKERS = 40  # on one curve
_LEGEND_LINES = 24  # in a column, beside one row of panels

#: A heading -> the label and the style of each curve under it.
_Legend = dict[str, dict[str, Style]]


def draw(
    stem: Path,
    tables: Sequence[Table | Panel],
    title: str = "",
    note: str = "",
    formats: Sequence[str] = ("png", "pdf"),
) -> Path:
    """Draw a panel for each table, as `stem`.png and `stem`.pdf. One without axes is typeset."""
    panels = [each if isinstance(each, Panel) else Panel(each) for each in tables]
    with mpl.rc_context(_STYLE):
        figure = Figure(layout="constrained")
        if len(panels) == 1:
            title = "\n".join(filter(None, (title, panels[0].table.title)))
            panels = [replace(panels[0], table=replace(panels[0].table, title=""))]
        plotted = [panel for panel in panels if panel.table.x and panel.table.y]
        notes = _plot(figure, plotted) if plotted else _typeset(figure, [p.table for p in panels])
        width = figure.get_figwidth()
        if title:
            lines = [textwrap.fill(line, int(12 * width)) for line in title.splitlines()]
            figure.suptitle(literal("\n".join(lines)), fontsize=10)
        if notes := [each for each in dict.fromkeys([note, *notes]) if each]:
            text = "\n".join(textwrap.fill(each, int(18 * width)) for each in notes)
            figure.supxlabel(literal(text), fontsize=7, color="0.3")
        for suffix in formats:
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=130)
            write_atomically(stem.with_name(f"{stem.name}.{suffix}"), image.getvalue())
    return stem.with_name(f"{stem.name}.png")


def _plot(figure: Figure, panels: list[Panel]) -> list[str]:
    """Draw the panels and the legend, and return the notes that they need."""
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches((6.2, 4.8) if len(panels) == 1 else (4.2 * columns, 3.6 * rows + 0.7))
    own, stored = (
        list(dict.fromkeys(curve.label for panel in panels for curve in panel.curves(kind)))
        for kind in (False, True)
    )
    styles = styles_of([*own, *(f"stored {label}" for label in stored)])
    legend: _Legend = {
        "Measured": {name: styles[name] | _OWN | (_OVER_STORED if stored else {}) for name in own},
        "Stored": {name: styles[f"stored {name}"] | _STORED for name in stored},
    }
    for panel in panels:
        twins = {curve.link: curve.label for curve in panel.curves(stored=True) if curve.link}
        for curve in panel.curves():
            style = legend["Measured"][curve.label]
            if len(curve.rows) > _MOST_MARKERS:
                style["marker"] = ""
            if curve.link in twins:  # the same link at the same load gets the same colour
                legend["Stored"][twins[curve.link]] = style | _STORED
    notes: list[str] = []
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        if panel.backdrop is not None:
            _backdrop(axes, panel.backdrop, legend)
            notes.append(panel.backdrop.credit)
        curves = [(curve, legend["Measured"][curve.label]) for curve in panel.curves()]
        curves += [(curve, legend["Stored"][curve.label]) for curve in panel.curves(True)]
        notes = draw_curves(axes, panel.table, curves) + notes
    _legend(figure, {heading: entries for heading, entries in legend.items() if entries}, rows)
    return notes


def _backdrop(axes: Any, backdrop: Backdrop, legend: _Legend) -> None:
    """Bounds are black lines, and published figures grey ones with open markers."""
    at = "" if backdrop.level is None else f", at {backdrop.level:g}"
    if backdrop.level is not None and backdrop.curves:
        axes.axhline(backdrop.level, color="0.45", linewidth=0.7, linestyle=":", zorder=1)
    for label, (xs, ys) in backdrop.curves.items():
        bound = label in backdrop.bounds
        entries = legend.setdefault(("Bounds" if bound else "Published") + at, {})
        if label not in entries:
            place, shapes = len(entries), "*x+1234" if bound else "^vsDop"
            entries[label] = {
                "color": "black" if bound else "0.45",
                "linestyle": DASHES[(place + (not bound)) % len(DASHES)] if len(xs) > 1 else "",
                "marker": "" if bound and len(xs) > 1 else shapes[place % len(shapes)],
                "markerfacecolor": "white",
                "markersize": 4 if len(xs) > 1 else 6.5,
                "linewidth": 0.9,
                "zorder": 2,
            }
        axes.plot(xs, ys, **entries[label])


def _legend(figure: Figure, legend: _Legend, rows: int) -> None:
    """Beside the panels, where it hides nothing. Headings part our curves from the others."""
    entries: list[tuple[str, Style | None]] = []
    for heading, own in legend.items():
        entries += [(heading, None)] if len(legend) > 1 else []
        named = len(legend) > 1 or len(own) > 1
        entries += [(label or "this run", style) for label, style in own.items() if label or named]
    if not entries:
        return
    labels = [textwrap.fill(label, 38) for label, _ in entries]
    lines = [line for label in labels for line in label.splitlines()]
    columns = math.ceil(len(lines) / (_LEGEND_LINES * rows))
    figure.set_figwidth(figure.get_figwidth() + columns * (0.65 + 0.06 * max(map(len, lines))))
    drawn = figure.legend(
        [Line2D([], [], **(style or {"linestyle": ""})) for _, style in entries],
        [literal(label) for label in labels],
        loc="outside right center",
        ncols=columns,
        fontsize=8,
        handlelength=3.2,
        labelspacing=0.4,
        frameon=False,
    )
    for text, (_, style) in zip(drawn.get_texts(), entries, strict=True):
        text.set_fontweight("normal" if style else "bold")


def _typeset(figure: Figure, tables: list[Table]) -> list[str]:
    grids = [cells_of(table.rows) for table in tables]
    lengths = [sum(max(map(len, each)) + 3 for each in zip(*grid, strict=True)) for grid in grids]
    heights = [0.26 * len(grid) + 0.4 for grid in grids]
    figure.set_size_inches(max(6.2, 0.08 * max(lengths)), sum(heights) + 0.7)
    stack = figure.subplots(len(tables), squeeze=False, height_ratios=heights)[:, 0]
    for axes, table, grid in zip(stack, tables, grids, strict=True):
        axes.set_axis_off()
        axes.set_title(literal(textwrap.fill(table.title, 90)), fontsize=9)
        text = [[literal(cell) for cell in line] for line in grid]
        cells = axes.table(text, cellLoc="center", edges="B", bbox=(0, 0, 1, 1))
        cells.auto_set_font_size(False)
        cells.auto_set_column_width(range(len(grid[0])))
        for (line, _), cell in cells.get_celld().items():
            cell.set_edgecolor("0.8" if line else "black")
    return []
