"""Tables of numbers as text: CSV and its relatives, real or complex."""

import csv
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffura.errors import DiffuraError, require
from diffura.io.text import read_lines
from diffura.io.variables import Variable


class Row(NamedTuple):
    """A line's number, from 1, and its cells."""

    line: int
    cells: list[str]


_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_PAIR = re.compile(rf"\(\s*([+-]?{_REAL})\s*,\s*([+-]?{_REAL})\s*\)")  # (re,im), as C++ prints
_SPACED = re.compile(r"(?<=[\d.]) *([+-]) +(?=-?[\d.,]+(?:e[+-]?\d+)?[ij])")  # 1 + 2i
_DECORATION = re.compile(r"^\s*\w+\s*=\s*\[|[\[\]{}]|(?<=\d)\*(?=[ij])")
_WORD = re.compile(r"[^\W\d_]{2}|^\W*[^\W\d_]")
_NUMBERS_ONLY = re.compile(r"[\d\s.,;|\"'()eij+-]*\d[\d\s.,;|\"'()eij+-]*")
_TRUTHS = {"true": 1, "false": 0}


def read_rows(path: Path) -> tuple[list[str], list[Row]]:
    """The names of the columns, if they have any, and the rows below all titles."""
    lines = [(number, _tidy(line)) for number, line in read_lines(path)]
    lines = [(number, line) for number, line in lines if line.strip(" \t,;")]
    require(lines, f"{path} is empty, apart from blank lines and comments")
    sample = [line for _, line in lines[:2000] if _NUMBERS_ONLY.fullmatch(line)]
    separator = _separator([line.strip(" \t,;") for line in sample or [lines[-1][1]]])
    rows = [Row(number, _split(line, separator)) for number, line in lines]
    first = next((index for index, row in enumerate(rows) if not _has_word(row)), len(rows))
    require(
        first < len(rows), f"{path} is text with no row of numbers, such as line {rows[0].line}"
    )
    titles, rows = rows[:first], rows[first:]
    _mend_decimal_commas(path, rows)
    width = len(rows[0].cells)
    if not titles or len(titles[-1].cells) != width:
        return [], rows
    names = titles[-1].cells
    if 2 * sum(_number(name) is not None for name in names) >= width:  # a row with a bad cell
        return [], [titles[-1], *rows]
    return names, rows


def _tidy(line: str) -> str:
    line = _SPACED.sub(r"\1", _DECORATION.sub("", line))
    return (_PAIR.sub(r"\1+\2j", line) if "(" in line else line).replace("+-", "-")


def _separator(lines: Sequence[str]) -> str | None:
    """What stands between the numbers of these lines; None for spaces."""
    text = re.sub('"[^"\n]*"', "0", "\n".join(lines))
    for separator in ";|\t":
        if separator in text and not re.search(r",\s", text):
            return None if separator == "\t" and re.search(r"\d +[\d-]", text) else separator
    in_cell = r"\d,\d+(?:e[+-]?\d+)?(?: +[+-]?\d|[+-]\d+,\d)"  # 0,5 0,25 or 0,5+0,25i
    one_column = all(re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", line) for line in lines)
    if "." not in text and (re.search(in_cell, text) or (one_column and _has_fractions(text))):
        return None
    return "," if "," in text else None


def _has_fractions(text: str) -> bool:
    """Whether lines such as 1,5 are one number: as two, none would be -0,5 or 1,05."""
    return bool(re.search(r",0\d|-0,", text))


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.strip(" \t,;").split()
    else:
        quoted = csv.reader([line], delimiter=separator, skipinitialspace=True)
        cells = next(quoted) if '"' in line else line.split(separator)
    cells = [cell.strip(" \t\"';") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _mend_decimal_commas(path: Path, rows: list[Row]) -> None:
    """A comma within a number is its decimal point, unless it could mark thousands."""
    numbers = [(row, cell) for row in rows for cell in row.cells if _NUMBERS_ONLY.fullmatch(cell)]
    commas = [(row, cell) for row, cell in numbers if "," in cell]
    if not commas:
        return
    row, cell = commas[0]
    require(
        not any("." in cell for _, cell in numbers)
        and not all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in commas),
        f"{path}, line {row.line}: the comma in {cell[:30]!r} could mark decimals or thousands; "
        "save the numbers with a decimal point and no grouping",
    )
    for row in rows:
        row.cells[:] = [cell.replace(",", ".") for cell in row.cells]


def _has_word(row: Row) -> bool:
    cells = (cell.replace(",", ".") for cell in row.cells if cell not in ("na", "n/a"))
    words = (cell for cell in cells if _number(cell) is None)
    return any(_WORD.search(cell) and not cell.startswith("#") for cell in words)


def _number(cell: str) -> complex | None:
    if cell in ("i", "j") or "_" in cell:
        return None
    try:
        return complex(cell[:-1] + "j" if cell.endswith("i") else cell)
    except ValueError:
        mended = re.sub(r"(?<=[\d.fn])(?:im|i(?=\)))", "j", re.sub(r" +(?=[+-])", "", cell))
        return _TRUTHS.get(cell) if mended == cell else _number(mended)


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
        values = [_number(cell) for cell in cells[margin:]]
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
