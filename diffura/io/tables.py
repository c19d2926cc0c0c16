"""Tables of numbers as text, real or complex."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, require
from diffura.io.cells import Row, number_in, read_rows
from diffura.io.variables import Variable


def to_table(
    path: Path, names: list[str], rows: list[Row], ramps: bool = False
) -> tuple[list[str], np.ndarray]:
    """The rows as [rows, columns], less a margin and any column that counts them or tells time.

    With `ramps` the data themselves may count upwards, so only a blank heading marks an index.
    """
    indexed = (names or rows[0].cells)[0] == "" and all(row.cells[0] for row in rows[1:])
    if _numbers_the_columns(rows):
        names, rows = [], rows[1:]
    width = len(rows[0].cells)
    margin = min(next((at for at, cell in enumerate(row.cells) if cell), 0) for row in rows)
    numbers = []
    for line, cells in rows:
        values = [number_in(cell) for cell in cells[margin:]]
        if None in values:
            cell = cells[margin + values.index(None)]
            cause = f"{cell[:30]!r} is not a number" if cell else "a cell is empty"
            raise DiffuraError(f"{path}, line {line}: {cause} (comments start with #)")
        require(
            len(cells) == width,
            f"{path}, line {line}: {len(values)} numbers, where line {rows[0].line} has "
            f"{width - margin}",
        )
        numbers.append(values)
    table, names = np.array(numbers, dtype=complex), names[margin:]
    if indexed and margin == 0:
        table, names = table[:, 1:], names[1:]
    least = 1 if table.imag.any() else 2  # columns that a signal needs
    while not ramps and table.shape[1] > least and _counts_the_rows(table[:, 0]):
        table, names = table[:, 1:], names[1:]
    return names, table if table.imag.any() or _is_written_complex(rows[0]) else table.real


def _is_written_complex(row: Row) -> bool:
    return any(re.search(r"\d[ij]", cell) for cell in row.cells)


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for columns without names."""
    first, below = rows[0].cells, [cell for row in rows[1:50] for cell in row.cells]
    labels = first[1:] if first[0] == "" else first
    if not below or labels != [str(index) for index in range(len(labels))]:
        return False
    if first[0] == "":
        return rows[1].cells[0] != ""
    if len(labels) == 1:
        return all(cell.rstrip(")").endswith("j") for cell in below)
    whole = any(cell.lstrip("-").isdigit() for cell in below)
    return not whole or (len(labels) > 2 and set(below) <= {"0", "1"})


def _counts_the_rows(column: np.ndarray) -> bool:
    steps = np.diff(column.real)
    if len(steps) < 2 or column.imag.any() or not np.isfinite(steps).all() or steps.min() <= 0:
        return False
    return len(steps) >= 16 or bool(column[0] in (0, 1) and (steps == 1).all())


def table_variables(path: Path) -> dict[str, Variable]:
    """The whole table, under no name, and its named columns: `i1` and `i2` together are `i`."""
    names, table = to_table(path, *read_rows(path))
    columns = defaultdict(list)
    for index, name in enumerate(names):
        columns["_".join(re.findall(r"[^\W\d_]+", name))].append(index)
    variables = {"": Variable(table.shape, table.copy, real=np.isrealobj(table))}
    for name, indices in columns.items():
        part = table[:, indices]
        part = part if part.imag.any() else part.real
        if name:
            variables[name] = Variable(part.shape, partial(np.copy, part), real=np.isrealobj(part))
    return variables
