"""Headings that are numbers, such as the 0, 1, 2, ... that pandas gives columns with no names."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from diffura.io.cells import Row, counts_from, number_in

_LOOKED_AT = 50  # rows


class Heading(NamedTuple):
    """A first row of numbers that heads the columns."""

    labels: int  #: how many columns on the left label the rows
    sure: bool = True  #: or else the rows below are like it, and it could be data
    new: bool = True  #: whether release 0.2.0 took it for data


def numeric_heading(rows: Sequence[Row]) -> Heading | None:
    """Whether the first row is a heading, by how it differs from the rows below."""
    if len(rows) < 2:
        return None
    first, lines = rows[0].cells, [row.cells for row in rows[1:_LOOKED_AT]]
    labels = next((at for at, cell in enumerate(first) if number_in(cell) is not None), len(first))
    names = first[labels:]
    start = counts_from(names)
    if len(first) == len(lines[0]) - 1 and start is not None and not labels:  # as R writes them
        counted = len(lines) > 1 and counts_from([cells[0] for cells in lines]) is not None
        return Heading(1) if counted and first != ["1"] else None
    below = [cell for cells in lines if cells != first for cell in cells[labels:]]
    if not names or not below or len(first) != len(lines[0]):
        return None
    complex_below = all(map(is_written_complex, below))
    if start is None and not (complex_below and _rise(names)):
        values = [number_in(cell) for cell in first]  # such as 0.0, 1.0, 2.0
        counts = values in (list(range(len(first))), list(range(1, len(first) + 1)))
        real = len(first) > 1 and not any(map(is_written_complex, first))
        return Heading(0, sure=False) if counts and real else None
    if labels:
        index = [cells[0] for cells in lines]
        filled = all(index) and (start == 0 or len(set(index)) == len(index))
        named = first[0] == "" or len(names) > 1 or complex_below
        return Heading(labels, new=False) if filled and named else None
    whole = [cell.lstrip("-").isdigit() for cell in below]
    if len(names) == 1 and all(cell.rstrip(")").endswith("j") for cell in below):
        return Heading(0, new=start != 0)
    if len(names) == 1:
        return Heading(0, sure=False) if start == 0 else None
    if not any(whole) or (len(names) > 2 and set(below) <= {"0", "1"}):
        return Heading(0, new=start != 0)
    return Heading(0, sure=len(names) > 2 and 2 * sum(whole) < len(whole))


def is_written_complex(cell: str) -> bool:
    """Whether a number has an imaginary part written out, be it zero."""
    return bool(re.search(r"[\d.][ij]", cell))


def _rise(cells: Sequence[str]) -> bool:
    """Whether these are real numbers that rise, as the places of antennas do."""
    values = [None if is_written_complex(cell) else number_in(cell) for cell in cells]
    known = [value.real for value in values if value is not None]
    return len(known) == len(cells) > 1 and all(a < b for a, b in pairwise(known))
