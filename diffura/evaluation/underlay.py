"""Choosing the stored curves that lie under a user's results."""

import re
from dataclasses import dataclass
from typing import Any, Self

from diffura.analysis.table import Row
from diffura.errors import require
from diffura.evaluation.figures import StoredFigure, stored_names
from diffura.evaluation.naming import named_curves
from diffura.evaluation.reporting import notice

_MOST_FOUND = 4  # curves that are laid under a plot unasked
_MOST_OWN = 3  # curves of a plot that still has room for them


@dataclass(frozen=True)
class Selection:
    """A stored figure, or some of its curves."""

    figure: StoredFigure
    labels: tuple[str, ...]

    @classmethod
    def named(cls, name: object) -> Self:
        """NAME, or NAME:curve. A curve is its label or part of it, in letters and digits alone."""
        require(isinstance(name, str), f"plot.stored takes names of experiments, not {name!r}")
        experiment, _, curve = str(name).partition(":")
        figure = StoredFigure.load(experiment)
        labels = list(dict.fromkeys(link["label"] for link in figure.links))
        if not curve:
            return cls(figure, tuple(labels))
        wanted = _bare(curve)
        chosen = [label for label in labels if _bare(label) == wanted]
        chosen = chosen or [label for label in labels if wanted in _bare(label)]
        known = f"choose from {'; '.join(labels)}" if any(labels) else "leave the curve out"
        require(chosen, f"{experiment} has no curve '{curve}'; {known}")
        return cls(figure, tuple(chosen))

    def points(self) -> list[Any]:
        """The rows of its points."""
        figure = self.figure
        own = [each for each in figure.points if figure.links[each["link"]]["label"] in self.labels]
        return [figure.row(point) for point in own]

    def crossings(self) -> list[Any]:
        """The rows of its required Eb/N0s."""
        return [row for row in self.figure.crossings if row["label"] in self.labels]


def _bare(label: str) -> str:
    return re.sub(r"[\W_]+", "", label).lower()


def level_of(x: str) -> str:
    """The column that a curve along `x` sweeps: any axis in dB stands for Eb/N0."""
    return "ebn0_db" if x.endswith("_db") else x


def _named(experiment: str, rows: list[Any], x: str, also: tuple[str, ...]) -> list[Any]:
    named = named_curves(rows, level_of(x), also)[1]
    return [row | {"curve": f"{experiment}: {row['curve']}".removesuffix(": ")} for row in named]


def _by_curve(rows: list[Any]) -> list[list[Any]]:
    curves: dict[object, list[Any]] = {}
    for row in rows:
        curves.setdefault(row["curve"], []).append(row)
    return list(curves.values())


def points_along(selection: Selection, x: str, loads: set[int]) -> list[Row]:
    """The selection's points as curves along `x`, or a warning if it does not sweep that."""
    figure, rows = selection.figure, selection.points()
    if figure.crossings:  # the points of the searches at the nearest loads
        searched = {row["users"] for row in rows}
        nearest = {min(searched, key=lambda users: abs(users - load)) for load in loads}
        rows = [row for row in rows if row["users"] in nearest]
    rows = _named(figure.experiment, rows, x, ("users", "ebn0_db"))
    if figure.crossings and len(nearest) == 1 and nearest != loads:
        rows = [row | {"curve": f"{row['curve']}, {row['users']} users"} for row in rows]
    axis = "ebn0_db" if figure.crossings else figure.plot["x"]
    sweeps = any(len({row.get(x) for row in curve}) > 1 for curve in _by_curve(rows))
    if level_of(axis) == level_of(x) or (sweeps and not figure.crossings):
        return rows
    notice(f"{figure.experiment} runs along {axis}, not {x}, so it is left out; try plot.x={axis}")
    return []


def crossings_at(selection: Selection, metric: str, target: float) -> list[Row]:
    """The selection's required Eb/N0s, if they are for this target."""
    rows = [r for r in selection.crossings() if (r["metric"], r["target"]) == (metric, target)]
    return _named(selection.figure.experiment, rows, "users", ()) if rows else []


def points_like(rows: list[Any], x: str) -> list[Row]:
    """Stored curves along `x` with the rows' transmitter and channel, at their load or Eb/N0."""
    fixed = {"ebn0_db": "users", "users": "ebn0_db"}.get(level_of(x))
    if fixed is None or len({row["curve"] for row in rows}) > _MOST_OWN:
        return []
    places = {(row.get("setting_key"), row[fixed]) for row in rows}
    curves: list[list[Any]] = []
    # The points of a search come last: a figure's own are chosen to show a curve.
    for figure in sorted(_all_figures(), key=lambda figure: bool(figure.crossings)):
        found = [
            figure.row(point)
            for point in figure.points
            if (figure.links[point["link"]]["setting_key"], point[fixed]) in places
        ]
        if found and not (figure.crossings and fixed == "ebn0_db"):
            curves += _by_curve(_named(figure.experiment, found, x, (fixed,)))
    return _best(curves, rows, x, fixed)


def crossings_like(rows: list[Any]) -> list[Row]:
    """Stored required Eb/N0s with the rows' transmitter, channel and target."""
    if len({row["curve"] for row in rows}) > _MOST_OWN:
        return []
    columns = ("setting_key", "metric", "target")
    wanted, curves = {tuple(map(row.get, columns)) for row in rows}, []
    for figure in _all_figures():
        if found := [row for row in figure.crossings if tuple(map(row.get, columns)) in wanted]:
            curves += _by_curve(_named(figure.experiment, found, "users", ()))
    return _best(curves, rows, "users", "target")


def _all_figures() -> list[StoredFigure]:
    return [StoredFigure.load(name) for name in stored_names()]


def _best(curves: list[list[Any]], rows: list[Any], x: str, fixed: str) -> list[Row]:
    """One curve a link: the rows' own, then those of other receivers that reach their range."""
    own = {row.get("link_key") for row in rows}
    low, high = min(row[x] for row in rows), max(row[x] for row in rows)
    curves = [curve for curve in curves if len({row[x] for row in curve}) > 1]
    curves.sort(key=lambda curve: curve[0]["link_key"] not in own)
    chosen: dict[object, list[Any]] = {}
    for curve in curves:
        first, xs = curve[0], [row[x] for row in curve]
        reach = (max(xs) - min(xs)) / 2
        near = min(xs) - reach <= high and low <= max(xs) + reach
        # A receiver with keys of its own is a variant for a study, and of no use unasked.
        if first["link_key"] in own or (near and "receiver." not in first["settings"]):
            chosen.setdefault((first["link_key"], first[fixed]), curve)
    return [row for curve in list(chosen.values())[:_MOST_FOUND] for row in curve]
