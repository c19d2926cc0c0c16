"""What a user reads: `results.csv`, the terminal table and the plots, all made from the store."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffura.analysis.table import Row, Table
from diffura.errors import require
from diffura.evaluation import references
from diffura.evaluation.counting import ERROR_RATES
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import keep, say, show
from diffura.evaluation.store import VERSION, read_record, stored_points
from diffura.evaluation.tables import columns_of, write_csv

_ORDER = ("label", "scheme", "receiver", "settings", "users", "ebn0_db")
_ROWS_PRINTED = 40


def report(stem: Path, tables: list[Table], printed: bool = True, main: bool = True) -> None:
    """Keep and print the tables, write each as CSV, and draw those that have axes in one figure."""
    for number, table in enumerate(tables, 1):
        path = stem.with_name(
            f"{stem.name}_{number}.csv" if len(tables) > 1 else f"{stem.name}.csv"
        )
        write_csv(path, table.rows)
        keep(stem.name, table, main)
        if printed:
            show(table, _ROWS_PRINTED)
            say(f"Table: {path}")
    if panels := [table for table in tables if table.x and table.y]:
        say(f"Plot:  {draw(stem, panels)}")


def _sorted(rows: list[Row]) -> list[Row]:
    def position(row: Row) -> list[Any]:
        return [(row.get(column) is None, row.get(column)) for column in _ORDER]

    return sorted(rows, key=position)


def write_results(out: Path) -> list[Row]:
    """Rewrite `out/results.csv` with every point that has frames, and return the rows."""

    def size() -> int:
        return sum(path.stat().st_size for path in out.glob("counts/*/*.jsonl"))

    for _ in range(3):  # another run may add counts meanwhile, and write its table before ours
        before = size()
        rows = _sorted([row for log in stored_points(out) if (row := log.row())["frames"]])
        if rows:
            write_csv(out / "results.csv", rows)
        if size() == before:
            break
    return rows


def write_required(out: Path) -> list[Row]:
    """Rewrite `out/required_ebn0.csv` with every stored estimate, and return the rows."""
    records = [read_record(path) for path in out.glob("required/[!.]*.json")]
    rows = _sorted([record["columns"] | {"format_version": VERSION} for record in records])
    if rows:
        write_csv(out / "required_ebn0.csv", rows)
    return rows


def named_curves(rows: list[Row], x: str, also: Sequence[str] = ()) -> tuple[str, list[Row]]:
    """A title with what the rows share, and the rows with a `curve` that names what they do not."""
    parts = {"scheme": "{}", "receiver": "{} receiver", "settings": "{}", "seed": "seed {}"}
    point = {"users": "{} users", "ebn0_db": "{:g} dB", "antennas": "{} antennas"}
    point = {column: point[column] for column in also if column != x}

    def varies(column: str, among: list[Row]) -> bool:
        return len({row.get(column) for row in among}) > 1

    def words(row: Row, forms: dict[str, str]) -> list[str]:
        return [
            form.format(row[key]) for key, form in forms.items() if row.get(key) not in (None, "")
        ]

    forms = parts | point
    shared = {key: form for key, form in forms.items() if not varies(key, rows) and key != "seed"}
    revisions: dict[tuple[object, ...], set[object]] = defaultdict(set)
    for row in rows:
        revisions[_link_of(row)].add(row.get("revision") or "")
    named = []
    for row in rows:
        if label := row.get("label"):
            alike = [other for other in rows if other.get("label") == label]
            name = [str(label), *words(row, {k: f for k, f in point.items() if varies(k, alike)})]
        else:
            name = words(row, {key: form for key, form in forms.items() if varies(key, rows)})
        if len(revisions[_link_of(row)]) > 1:
            name.append(
                f"revised: {row['revision']}" if row.get("revision") else "as first released"
            )
        named.append({"curve": ", ".join(name)} | row)
    return ", ".join(words(rows[0], shared)), named


def _link_of(row: Row) -> tuple[object, ...]:
    """A row's curve, but for the revision of the code that decoded it."""
    label = row.get("label")
    return (label,) if label else tuple(row.get(key) for key in ("scheme", "receiver", "settings"))


def print_results(rows: list[Row]) -> None:
    """The error rates of the rows, then the scheme's own metrics."""
    keep("results", Table("", rows))
    title, rows = named_curves(rows, "")
    point = ["curve"] * any(row["curve"] for row in rows) + ["users", "ebn0_db"]
    columns = columns_of(rows)
    own = [name for name in columns if f"{name}_low" in columns and name not in ERROR_RATES]

    def part(heading: str, names: list[str]) -> None:
        wanted = [name + end for name in point + names for end in ("", "_low", "_high")]
        show(Table(heading, [{k: row[k] for k in wanted if k in row} for row in rows]))

    part(
        f"{title} (95% intervals)".strip(), ["frames", "pupe", "false_alarm", "seconds", "stopped"]
    )
    for start in range(0, len(own), 3):
        part("The scheme's own metrics", own[start : start + 3])


def plot_results(out: Path, rows: list[Row], x: str | None, ys: list[str], backdrop: bool) -> Path:
    """Draw `out/results.png` and `.pdf`, with a panel for each column in `ys`."""
    if x is None:
        loads, levels = (len({row[key] for row in rows}) for key in ("users", "ebn0_db"))
        x = "users" if loads > levels else "ebn0_db"
    numeric = [c for c in columns_of(rows) if not any(isinstance(r.get(c), str) for r in rows)]
    for column in (x, *ys):
        known = ", ".join(name for name in numeric if not name.endswith(("_low", "_high")))
        require(column in numeric, f"cannot plot '{column}'; plot.x and plot.y take {known}")
    level = "ebn0_db" if x.endswith("_db") else x  # any axis in dB stands for Eb/N0
    title, named = named_curves(rows, level, ("users", "ebn0_db"))
    panels = [Table(title, named, x, (y,), "curve", log_y=_is_error_rate(y)) for y in ys]
    behind = references.error_rate_backdrop(rows, ys[0]) if backdrop and x == "ebn0_db" else None
    return draw(out / "results", panels, behind)


def _is_error_rate(column: str) -> bool:
    return column in ERROR_RATES or column.endswith(("error", "errors"))


def plot_required(out: Path, rows: list[Any], backdrop: bool) -> Path:
    """Draw `out/required_ebn0.png` and `.pdf`, with a panel for each target."""
    panels, behind = [], None
    for metric, target in dict.fromkeys((row["metric"], row["target"]) for row in rows):
        own = [row for row in rows if (row["metric"], row["target"]) == (metric, target)]
        title, named = named_curves(own, "users")
        title = f"{title}: {metric} {target:g}".lstrip(": ")
        panels.append(Table(title, named, "users", ("required_ebn0_db",), "curve"))
        if backdrop and behind is None:
            behind = references.required_backdrop(own, metric, target)
    return draw(out / "required_ebn0", panels, behind)
