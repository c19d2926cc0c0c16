"""What a user reads: the CSV files and the terminal's tables, all made from the store."""

from pathlib import Path
from typing import Any

from diffura.analysis.table import Row, Table
from diffura.evaluation.counting import ERROR_RATES
from diffura.evaluation.naming import named_curves
from diffura.evaluation.plots import draw
from diffura.evaluation.reporting import keep, say, show
from diffura.evaluation.store import VERSION, described, stored_points
from diffura.evaluation.tables import columns_of, write_csv

_ORDER = ("label", "scheme", "receiver", "settings", "users", "ebn0_db")
_ROWS_PRINTED = 40


def report(
    stem: Path, tables: list[Table], printed: bool = True, main: bool = True, name: str = ""
) -> None:
    """Keep and print the tables, write each as CSV, and draw those that have axes in one figure."""
    for number, table in enumerate(tables, 1):
        path = stem.with_name(
            f"{stem.name}_{number}.csv" if len(tables) > 1 else f"{stem.name}.csv"
        )
        write_csv(path, table.rows)
        keep(name or stem.name, table, main)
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
        rows = _sorted([row for log in stored_points(out) for row in log.rows() if row["frames"]])
        if rows:
            write_csv(out / "results.csv", rows)
        if size() == before:
            break
    return rows


def write_required(out: Path) -> list[Row]:
    """Rewrite `out/required_ebn0.csv` with every stored estimate, and return the rows."""
    paths = sorted(out.glob("required/[!.]*.json"))
    rows = _sorted([row | {"format_version": VERSION} for path in paths for row in described(path)])
    if rows:
        write_csv(out / "required_ebn0.csv", rows)
    return rows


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


def print_required(rows: list[Row]) -> None:
    """The Eb/N0 that each curve needs at each load, for one target."""
    keep("required_ebn0", Table("", rows))
    title, named = named_curves(rows, "users")
    shown = ("curve", "users", "required_ebn0_db", "frames", "note")
    named = [{k: v for k, v in row.items() if k.startswith(shown) and v != ""} for row in named]
    goal = f"Eb/N0 for {rows[0]['metric']} {rows[0]['target']:g}"
    show(Table(f"{title}: {goal} (95% intervals)".lstrip(": "), named))


def print_paired(rows: list[Row]) -> None:
    """The paired differences, without the sizes that all of them share."""
    keep("paired", Table("", rows), main=False)
    same = [key for key in ("antennas", "channel_uses") if len({row[key] for row in rows}) == 1]
    shown = [{key: value for key, value in row.items() if key not in same} for row in rows]
    show(Table("Each curve minus another, on the frames that both have (95% intervals)", shown))
