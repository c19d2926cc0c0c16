"""The plots of error rates, of required Eb/N0s and of stored figures: their axes and layers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from diffura.analysis.table import Row, Table
from diffura.errors import require
from diffura.evaluation import references, underlay
from diffura.evaluation.counting import ERROR_RATES
from diffura.evaluation.naming import named_curves
from diffura.evaluation.panels import Panel
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import notice
from diffura.evaluation.tables import columns_of
from diffura.evaluation.underlay import Selection

_GOALS = {"pupe": "PUPE", "total_error": "misses + false alarms"}
_LATER_METRIC = "nmse_sent_db"  # experiments plot it, and the counts of 0.2.0 lack it


@dataclass(frozen=True)
class PlotSettings:
    """The `plot.*` keys."""

    x: str | None = None
    y: tuple[str, ...] = ("pupe",)
    references: bool = True
    stored: tuple[Selection, ...] | None = None  #: None finds those of the same link
    title: str = ""
    note: str = ""
    formats: tuple[str, ...] = ("png", "pdf")

    def require_stored(self, *tasks: str) -> None:
        """Refuse stored figures of other tasks than these: they cannot lie under the results."""
        for figure in (selection.figure for selection in self.stored or ()):
            require(
                figure.task in tasks,
                f"{figure.experiment} is a figure of task={figure.task}, whose axes are not those "
                f"of these results; draw it alone with task=plot plot.stored={figure.experiment}",
            )

    def draw(self, stem: Path, panels: Sequence[Panel | Table], subtitle: str = "") -> Path:
        """Draw the panels under the title."""
        title = "\n".join(filter(None, (self.title, subtitle)))
        return draw(stem, panels, title, self.note, self.formats)


def default_axis(rows: list[Any]) -> str:
    """Whichever of the load and Eb/N0 takes more values."""
    loads, levels = (len({row[key] for row in rows}) for key in ("users", "ebn0_db"))
    return "users" if loads > levels else "ebn0_db"


def plot_results(stem: Path, rows: list[Any], settings: PlotSettings) -> Path:
    """Draw rows of `results.csv`, with a panel for each column in `settings.y`."""
    x, ys = settings.x or default_axis(rows), settings.y
    numeric = [c for c in columns_of(rows) if not any(isinstance(r.get(c), str) for r in rows)]
    if _LATER_METRIC in ys and _LATER_METRIC not in numeric and len(ys) > 1:
        notice(f"these counts hold no {_LATER_METRIC}; run into a new out to plot it")
        ys = tuple(y for y in ys if y != _LATER_METRIC)
    for column in (x, *ys):
        known = ", ".join(name for name in numeric if not name.endswith(("_low", "_high")))
        require(column in numeric, f"cannot plot '{column}'; plot.x and plot.y take {known}")
    lone = settings.x is None and len({(row["users"], row["ebn0_db"]) for row in rows}) == 1
    x, stored = _stored_points(rows, x, settings, lone)
    title, named = named_curves(rows, underlay.level_of(x), ("users", "ebn0_db"))
    panels = [Panel(Table("", named, x, (y,), "curve", _is_error_rate(y)), stored) for y in ys]
    if settings.references and x == "ebn0_db":
        panels[0] = replace(panels[0], backdrop=references.error_rate_backdrop(rows, ys[0]))
    return settings.draw(stem, panels, title)


def _stored_points(
    rows: list[Any], x: str, settings: PlotSettings, lone: bool
) -> tuple[str, list[Row]]:
    """The axis, and the stored rows. A `lone` point takes the axis that stored curves have."""
    if settings.stored is not None:
        if lone and settings.stored and not settings.stored[0].figure.crossings:
            x = settings.stored[0].figure.plot["x"]
        loads = {row["users"] for row in rows}
        return x, [row for each in settings.stored for row in underlay.points_along(each, x, loads)]
    for axis in ([x, "users"] if lone else [x]) if settings.references else []:
        named = named_curves(rows, underlay.level_of(axis), ("users", "ebn0_db"))[1]
        if found := underlay.points_like(named, axis):
            return axis, found
    return x, []


def _is_error_rate(column: str) -> bool:
    return column in ERROR_RATES or column.endswith(("error", "errors"))


def plot_required(stem: Path, rows: list[Any], settings: PlotSettings) -> Path:
    """Draw rows of `required_ebn0.csv`, with a panel for each target."""
    panels, goals = [], dict.fromkeys((row["metric"], row["target"]) for row in rows)
    chosen = settings.stored or ()
    for metric, target in goals:
        own = [row for row in rows if (row["metric"], row["target"]) == (metric, target)]
        title, named = named_curves(own, "users")
        stored = [r for each in chosen for r in underlay.crossings_at(each, metric, target)]
        if settings.stored is None and settings.references:
            stored = underlay.crossings_like(named)
        name = f"Eb/N0 (dB) for {_GOALS.get(metric, metric)} {target:g}"
        table = Table(title, named, "users", ("required_ebn0_db",), "curve", y_name=name)
        behind = None
        if settings.references:
            behind = references.required_backdrop(own + stored, metric, target)
        panels.append(Panel(table, stored, behind))
    for figure in (selection.figure for selection in chosen):
        for metric, target in {(r["metric"], r["target"]) for r in figure.crossings} - {*goals}:
            goal = f"task.metric={metric} task.target={target:g}"
            notice(f"{figure.experiment} is for {goal}, so it is left out of {stem.name}")
    unmet = [
        ", ".join(filter(None, (str(row["curve"]), f"{row['users']} users")))
        for panel in panels
        for row in panel.table.rows
        if row["required_ebn0_db"] is None
    ]
    note = f"{settings.note} The search found no crossing for: {'; '.join(unmet)}."
    return (replace(settings, note=note.strip()) if unmet else settings).draw(stem, panels)


def plot_stored(stem: Path, selection: Selection, settings: PlotSettings) -> Path:
    """Draw a stored figure. Its own axes and title stand in for those that `settings` lacks."""
    figure = selection.figure
    rows = selection.crossings() or selection.points()
    note = f"{figure.command} (version {figure.diffura}, seed {figure.seed})."
    if frames := sorted({row["frames"] for row in rows if row["frames"]}):
        span = f"{frames[0]} to {frames[-1]}" if len(frames) > 1 else frames[0]
        note += f" Bars are 95% intervals, from {span} frames a point."
    settings = replace(
        settings,
        x=settings.x or figure.plot["x"],
        y=settings.y or tuple(figure.plot["y"]),
        stored=settings.stored or (),
        title=settings.title or figure.plot["title"] or figure.experiment,
        note=note,
    )
    if figure.analyses:
        return settings.draw(stem, [table for _, table in figure.tables()])
    return (plot_required if figure.crossings else plot_results)(stem, rows, settings)
