"""Tables on the terminal and as CSV."""

import csv
import io
import sys
from pathlib import Path

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from diffura.analysis.table import Row, Table
from diffura.io.atomic import write_atomically


def columns_of(rows: list[Row]) -> list[str]:
    """Every key of the rows, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(path: Path, rows: list[Row]) -> None:
    """Write the rows. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: float | str | None) -> float | str | None:
        if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")):
            return f"'{value}"
        return f"{value:.6g}" if isinstance(value, float) else value

    columns, text = columns_of(rows), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def _shown_columns(rows: list[Row]) -> list[str]:
    names = columns_of(rows)
    bounds = {f"{name}_{end}" for name in names for end in ("low", "high")}
    return [name for name in names if name not in bounds]


def cells_of(rows: list[Row]) -> list[list[str]]:
    """A line of headings, and the text of each row."""
    names = _shown_columns(rows)
    lines = [[format_cell(row, name) for name in names] for row in rows]
    return [[name.replace("_", " ") for name in names], *lines]


def print_table(table: Table, most_rows: int | None = None) -> None:
    """Print the table, with `x`, `x_low` and `x_high` in one column."""
    names = _shown_columns(table.rows)
    shown = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for name in names:
        is_text = any(isinstance(row.get(name), str) for row in table.rows)
        shown.add_column(Text(name), justify="left" if is_text else "right", overflow="fold")
    for row in table.rows[:most_rows]:
        shown.add_row(*(Text(format_cell(row, name)) for name in names))
    # A notebook gets plain text: it would store a terminal's escape codes.
    console = Console(highlight=False, force_jupyter=False, force_terminal=sys.stdout.isatty())
    if not console.is_terminal:
        console.width = 1000
    console.print(Text(f"\n{table.title}", style="bold"))
    console.print(shown)
    if most_rows is not None and len(table.rows) > most_rows:
        console.print(f"and {len(table.rows) - most_rows} more rows")


def format_cell(row: Row, name: str) -> str:
    """One value of a row, with its interval if the row has one."""
    if row.get(name) is None or f"{name}_low" not in row:
        return _format(row.get(name), 4)
    value, low, high = (_format(row.get(name + end), 3) for end in ("", "_low", "_high"))
    return f"{value} [{low}, {high}]"


def _format(value: float | str | None, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "-" if value is None else str(value)
