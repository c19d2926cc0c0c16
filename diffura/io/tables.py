"""Tables of numbers as text, real or complex."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.io.cells import Row, number_in, read_rows
from diffura.io.headings import is_written_complex, numeric_heading
from diffura.io.variables import Variable

#: Whether a table has a size that its reader can use. It settles a doubt about the first row.
Fits = Callable[[np.ndarray], bool]
_INDEX_NAME = re.compile(r"unnamed\W*\d*|index|idx|id")


class Table(NamedTuple):
    """Numbers, [rows, columns], and the names of the columns if they have any."""

    names: list[str]
    values: np.ndarray
    revised: bool = False  #: whether release 0.2.0 took a heading or an index for data


def to_table(
    path: Path, names: list[str], rows: list[Row], ramps: bool = False, fits: Fits | None = None
) -> Table:
    """The rows, less a heading of numbers, a margin, and columns that count them or tell time.

    With `ramps` the data themselves may count upwards, so only a heading marks an index.
    """
    heading, first = numeric_heading(rows), rows[0]
    if heading is None or (names and not heading.sure):
        return _numbers(path, names, rows, ramps)
    if heading.sure:  # files that were joined have it several times
        below = [Row(line, cells[heading.labels :]) for line, cells in rows if cells != first.cells]
        table = _numbers(path, [], below, ramps)
        return table._replace(revised=table.revised or heading.new or len(below) < len(rows) - 1)
    as_data, headed = (_numbers(path, [], each, ramps) for each in (rows, rows[1:]))
    if fits is not None and fits(as_data.values) != fits(headed.values):
        return as_data if fits(as_data.values) else headed._replace(revised=True)
    doubt = f"{path}, line {first.line} counts the columns, as a heading does"
    advice = "start it with # if it is one, or put a row of names above it if it is not"
    require(not ramps, f"{doubt}; {advice}")
    dropped = first.cells[0] == "0" or len(first.cells) > 2
    message = f"{doubt}, and is {'left out' if dropped else 'read as data'}; {advice}"
    warnings.warn(message, DiffuraWarning, stacklevel=2)
    return headed._replace(revised=True) if dropped else as_data


def _numbers(path: Path, names: list[str], rows: list[Row], ramps: bool) -> Table:
    indexed = bool(names) and names[0] == "" and all(row.cells[0] for row in rows[1:])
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
    require(
        not (ramps and names and _INDEX_NAME.fullmatch(names[0])),
        f"{path} has a column of row numbers among its shifts; save it without",
    )
    is_complex, revised = table.imag.any() or any(map(is_written_complex, rows[0].cells)), False
    while not ramps and table.shape[1] > least and _labels_the_rows(names, rows, table):
        table, names, revised = table[:, 1:], names[1:], True
    return Table(names, table if is_complex else table.real, revised)


def _labels_the_rows(names: list[str], rows: list[Row], table: np.ndarray) -> bool:
    """Whether the first column is an index in any order: so headed, or beside complex numbers."""
    cells = [row.cells[-table.shape[1] :] for row in rows]
    if len(set(table[:, 0])) < 2 or not all(each[0].isdigit() for each in cells):
        return False
    named = bool(names and _INDEX_NAME.fullmatch(names[0]))
    return named or (len(rows) > 16 and all(is_written_complex(each[-1]) for each in cells))


def _counts_the_rows(column: np.ndarray) -> bool:
    steps = np.diff(column.real)
    if len(steps) < 2 or column.imag.any() or not np.isfinite(steps).all() or steps.min() <= 0:
        return False
    return len(steps) >= 16 or bool(column[0] in (0, 1) and (steps == 1).all())


def table_variables(path: Path, fits: Fits | None = None) -> dict[str, Variable]:
    """The whole table, under no name, and its named columns: `i1` and `i2` together are `i`."""
    names, table, revised = to_table(path, *read_rows(path), fits=fits)
    columns, numbers = defaultdict(list), [re.findall(r"\d+", name) for name in names]
    for index, name in enumerate(names):
        columns["_".join(re.findall(r"[^\W\d_]+", name))].append(index)
    variables = {"": Variable(table.shape, table.copy, real=np.isrealobj(table), revised=revised)}
    for name, indices in columns.items():
        # In I1, Q2, I2, Q1 the numbers tell which belong together.
        ordered = sorted(indices, key=lambda index: numbers.index(numbers[index]))
        part, moved = table[:, ordered], ordered != indices
        part = part if part.imag.any() else part.real
        if name:
            load = partial(np.copy, part)
            variables[name] = Variable(part.shape, load, real=np.isrealobj(part), revised=moved)
    return variables
