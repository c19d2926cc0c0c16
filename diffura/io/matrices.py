"""Parity-check matrices: MacKay's alist text, rows of 0 and 1, base matrices, or an array file."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, require, require_int, require_memory
from diffura.io.arrays import checked_numbers, read_array
from diffura.io.base_matrices import from_5g_table, is_5g_table, lift
from diffura.io.cells import Row, counts_from, read_rows
from diffura.io.formats import is_plain_text
from diffura.io.sources import FilePath, locate
from diffura.io.tables import Fits, to_table
from diffura.io.text import read_fields, read_lines


def read_parity_check(
    path: FilePath, lifting: int | None = None, lifting_from: int | None = None
) -> np.ndarray:
    """A text or array file, dense or sparse -> int64 [checks, bits] of 0/1.

    With `lifting`, the file holds the base matrix of a quasi-cyclic code: the shift of each block
    of that size, or -1. Shifts written for the size `lifting_from` are scaled, as in WiMAX.
    """
    for key, size in (("scheme.lifting", lifting), ("scheme.lifting_from", lifting_from)):
        if size is not None:
            require_int(key, size)
    file, variable = locate(path)
    if not is_plain_text(file):
        matrix = read_array(path, usual_names=("h", "pcm", "parity_check"))
    elif variable is not None or _is_alist(file):
        matrix = read_alist(path)
    else:
        matrix, own = _read_rows(file, lifting)
        lifting = lifting or own
    require(matrix.ndim == 2, f"{file} holds shape {list(matrix.shape)}, not [checks, bits]")
    if lifting is not None:
        return lift(file, matrix, lifting, lifting_from)
    other = matrix[(matrix != 0) & (matrix != 1)]
    if other.size:
        raise DiffuraError(
            f"{file} holds {other[0]:g}, and a parity-check matrix holds only 0 and 1; for the "
            "base matrix of a quasi-cyclic code, give the size of its blocks as scheme.lifting"
        )
    require(lifting_from is None, "scheme.lifting_from needs scheme.lifting and a base matrix")
    return (matrix == 1).astype(np.int64)


def _is_alist(file: Path) -> bool:
    """An alist file starts with two lines of two counts."""
    lines = [fields for _, fields in read_fields(file)[:4]]
    if len(lines) < 2 or len(lines[0]) != 2 or len(lines[1]) != 2:
        return False
    return all(field.isdigit() for field in lines[0]) and not set(lines[0]) <= {"0", "1"}


def _read_rows(file: Path, lifting: int | None) -> tuple[np.ndarray, int | None]:
    """The matrix, and the lifting size if a first line gives that after the matrix's size."""
    names, rows = read_rows(file)
    if is_5g_table(rows):
        return from_5g_table(file, rows, lifting), None
    rows = [Row(line, _entries(cells)) for line, cells in rows]
    fits: Fits | None = None if lifting else _is_binary
    if lifting and _is_typed_array_code(file, rows):
        fits = partial(_has_rows, len(rows))
    sizes, own = [int(cell) for cell in rows[0].cells if re.fullmatch("[0-9]{1,9}", cell)], None
    sized = len(rows) > 1 and len(rows[1].cells) > len(rows[0].cells) == len(sizes) in (2, 3)
    if sized and counts_from(rows[0].cells) != 0:
        width = len(rows[1].cells)
        require(
            width in sizes[:2],
            f"{file}, line {rows[1].line}: {width} numbers, where line {rows[0].line} has "
            f"{len(sizes)}, which are not the size of the matrix either",
        )
        height, own = sum(sizes[:2]) - width, sizes[2] if len(sizes) == 3 else None
        require(
            len(rows) - 1 in (height, height + (own is not None)),  # then a line of punctured bits
            f"{file} has {len(rows) - 1} rows, and line {rows[0].line} announces {height}",
        )
        rows, fits = rows[1 : 1 + height], partial(_has_rows, height)
    matrix = to_table(file, names, rows, ramps=bool(lifting or own), fits=fits).values
    return checked_numbers(file, matrix), own


def _is_binary(matrix: np.ndarray) -> bool:
    return bool(np.isin(matrix, (0, 1)).all())


def _has_rows(count: int, matrix: np.ndarray) -> bool:
    return len(matrix) == count


def _is_typed_array_code(file: Path, rows: list[Row]) -> bool:
    """Whether a first row of 0 1 2 ... would be shifts: no block is empty, and it is no CSV."""
    full = not any("-1" in row.cells for row in rows)
    return full and not re.search("[,;\t]", dict(read_lines(file))[rows[0].line])


def _entries(cells: list[str]) -> list[str]:
    """A row may be one word of digits, and standards print a block of zeros as a dash."""
    if len(cells) == 1 and re.fullmatch("[01]+", cells[0]):
        return list(cells[0])
    return ["-1" if cell == "-" else cell for cell in cells]


def read_alist(path: FilePath) -> np.ndarray:
    """An alist file -> int64 [checks, bits] of 0/1.

    Zero padding and the second index list are optional; whatever the file says twice must agree.
    """
    file, variable = locate(path)
    require(variable is None, f"{file} is text, and has no variable {variable!r}")
    numbers = _read_numbers(file)
    bits, checks = map(int, numbers[:2])
    require(bits > 0 and checks > 0, f"{file} announces {bits} bits and {checks} checks")
    start = 4 + bits + checks  # after the sizes, the two largest degrees, and all degrees
    require(
        len(numbers) > start,
        f"{file} is truncated: it ends before the index lists of {bits} bits and {checks} checks",
    )
    bit_degrees, check_degrees = numbers[4 : 4 + bits], numbers[4 + bits : start]
    edges = int(bit_degrees.sum())
    require(
        edges == check_degrees.sum(),
        f"{file}: bit degrees add up to {edges}, and check degrees to {check_degrees.sum()}",
    )
    indices = numbers[start:][numbers[start:] > 0] - 1
    require(
        len(indices) in (edges, 2 * edges),
        f"{file} is truncated or damaged: its degrees announce {edges} indices in each list, "
        f"and it holds {len(indices)} in all",
    )
    require_memory(f"the {checks} x {bits} matrix of {file}", 10 * checks * bits)
    matrix = _fill(file, "bit", bit_degrees, indices[:edges], checks).T
    agree = np.array_equal(matrix.sum(1), check_degrees)
    if len(indices) > edges:
        agree = np.array_equal(matrix, _fill(file, "check", check_degrees, indices[edges:], bits))
    require(agree, f"{file} is truncated or damaged: its bits and its checks list different edges")
    return matrix.astype(np.int64, order="C")


def _read_numbers(file: Path) -> np.ndarray:
    lines = read_fields(file)
    require(lines, f"{file} is empty, apart from blank lines, titles and comments")
    for number, fields in lines:
        for field in fields:
            if not (field.isascii() and field.isdigit() and len(field) < 10):
                raise DiffuraError(
                    f"{file}, line {number}: {field[:20]!r} is not a count or an index of an "
                    "alist file (comments start with #)"
                )
    number, first = lines[0]
    require(
        len(first) == 2,
        f"{file}, line {number}: a binary alist file starts with two numbers, bits and checks; "
        f"this line has {len(first)}",
    )
    return np.array([int(field) for _, fields in lines for field in fields], dtype=np.int64)


def _fill(file: Path, node: str, degrees: np.ndarray, indices: np.ndarray, size: int) -> np.ndarray:
    """Bool [nodes, size]: the neighbours of each node."""
    owners = np.repeat(np.arange(len(degrees)), degrees)
    if (indices >= size).any():
        worst = indices.argmax()
        raise DiffuraError(
            f"{file}: {node} {owners[worst] + 1} lists index {indices[worst] + 1}, of only {size}"
        )
    matrix = np.zeros((len(degrees), size), dtype=bool)
    matrix[owners, indices] = True
    repeats = matrix.sum(1) != degrees
    require(not repeats.any(), f"{file}: {node} {repeats.argmax() + 1} lists an index twice")
    return matrix
