"""CSV and its relatives as rows of cells: the separator, the titles, and how numbers are spelt."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from diffura.errors import DiffuraError, require
from diffura.io.text import read_lines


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
_DATE = re.compile(r"\d+([-/.])\d\d?\1\d|\d+:\d\d")
_TRUTHS = {"true": 1, "false": 0}


def read_rows(path: Path) -> tuple[list[str], list[Row]]:
    """The names of the columns, if they have any, and the rows below all titles."""
    lines = [(number, _tidy(line)) for number, line in read_lines(path)]
    lines = [(number, line) for number, line in lines if line.strip(" \t,;|-=`")]
    require(lines, f"{path} is empty, apart from blank lines and comments")
    sample = [line for _, line in lines[:2000] if _NUMBERS_ONLY.fullmatch(line)]
    sample = sample or [line for _, line in lines[-1:]]
    separator = _separator([line.strip(" \t,;") for line in sample])
    rows = _without_remarks([Row(number, _split(line, separator)) for number, line in lines])
    first = next(
        (index for index, row in enumerate(rows) if not any(map(_is_word, row.cells))), len(rows)
    )
    if first == len(rows):
        word = next(cell for cell in rows[-1].cells if _is_word(cell))
        raise DiffuraError(
            f"{path} is text with no row of numbers: line {rows[-1].line} has {word[:30]!r}"
        )
    titles, rows = rows[:first], rows[first:]
    _mend_decimal_commas(path, rows)
    width = len(rows[0].cells)
    if not titles or len(titles[-1].cells) != width:
        return [], rows
    names = titles[-1].cells
    if 2 * sum(number_in(name) is not None for name in names) >= width:  # a row with a bad cell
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


def _is_word(cell: str) -> bool:
    missing = cell in ("na", "n/a") or cell.startswith("#")
    return not missing and number_in(cell.replace(",", ".")) is None and bool(_WORD.search(cell))


def _without_remarks(rows: list[Row]) -> list[Row]:
    """The rows, less any column that has a heading and then only words or dates."""
    width = max(len(row.cells) for row in rows[-50:])
    headings = (
        index
        for index, row in enumerate(rows[:50])
        if len(row.cells) == width and all(_is_word(cell) or not cell for cell in row.cells)
    )
    first = max(headings, default=len(rows))
    below = [row.cells for row in rows[first + 1 :]]

    def is_remark(column: int) -> bool:
        cells = (each[column] for each in below if each[column:] and each[column])
        return any(each[column:] for each in below) and all(
            _is_word(cell) or _DATE.match(cell) for cell in cells
        )

    remarks = set(filter(is_remark, range(width)))
    if not remarks:
        return rows
    return rows[:first] + [
        Row(line, [cell for column, cell in enumerate(cells) if column not in remarks])
        for line, cells in rows[first:]
    ]


def counts_from(cells: Sequence[str]) -> int | None:
    """0 or 1 if the cells count upwards from there, one by one."""
    for start in (0, 1):
        if cells and all(cell == str(count) for count, cell in enumerate(cells, start)):
            return start
    return None


def number_in(cell: str) -> complex | None:
    """The number that a cell spells, such as 1e-3, 1-2i, (1-2j) or true."""
    in_brackets = cell.startswith("(") and not re.search("[ij]", cell)  # negative, to a spreadsheet
    if cell in ("i", "j") or "_" in cell or in_brackets:
        return None
    try:
        return complex(cell[:-1] + "j" if cell.endswith("i") else cell)
    except ValueError:
        mended = re.sub(r"(?<=[\d.fn])(?:im|i(?=\)))", "j", re.sub(r" +(?=[+-])", "", cell))
        return _TRUTHS.get(cell) if mended == cell else number_in(mended)
