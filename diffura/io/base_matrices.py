"""Quasi-cyclic codes, from a base matrix of shifts to the parity-check matrix."""

import warnings
from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, DiffuraWarning, require, require_memory
from diffura.io.cells import Row

#: 5G's lifting sizes are these times a power of two, and each has its own set of shifts.
_5G_SETS = (2, 3, 5, 7, 9, 11, 13, 15)
_5G_LARGEST = 384
_WIMAX_COLUMNS, _WIMAX_SIZE = 24, 96


def lift(file: Path, base: np.ndarray, size: int, written_for: int | None) -> np.ndarray:
    """Shifts [rows, columns] -> int64 [rows x size, columns x size] of 0/1.

    A shift s stands for the identity with its ones moved right by s, cyclically; -1 for zeros.
    """
    other = base[(base != base.real.round()) | (base.real < -1) | (base.real > 2**31)]
    if other.size:
        raise DiffuraError(
            f"{file} holds {other[0]:g}; a base matrix holds shifts, and -1 for none"
        )
    shifts = base.real.astype(np.int64)
    require(
        shifts.min() < 0 or shifts.max() > 1,
        f"{file} holds only 0 and 1, so it is no base matrix of shifts; leave out scheme.lifting",
    )
    rows, columns = np.nonzero(shifts >= 0)
    moves = shifts[rows, columns]
    if written_for is not None:
        require(
            shifts.max() < written_for,
            f"{file} has the shift {shifts.max()}, not below scheme.lifting_from={written_for}",
        )
        moves = moves * size // written_for
    elif base.shape[1] == _WIMAX_COLUMNS and size <= shifts.max() < _WIMAX_SIZE:
        message = (
            f"the shifts of {file} are taken modulo {size}, as in 5G and in WiMAX's rate 2/3 A; "
            f"WiMAX's other codes need scheme.lifting_from={_WIMAX_SIZE}"
        )
        warnings.warn(message, DiffuraWarning, stacklevel=3)
    checks, bits = (size * length for length in base.shape)
    require_memory(f"the {checks} x {bits} matrix of {file}", 10 * checks * bits)
    matrix, within = np.zeros((checks, bits), np.int64), np.arange(size)[:, None]
    matrix[rows * size + within, columns * size + (within + moves) % size] = 1
    return matrix


def is_5g_table(rows: list[Row]) -> bool:
    """Whether these are the lines of 5G's table: row, column, and a shift for each set."""
    filled = [[cell for cell in row.cells if cell] for row in rows[1:]]
    widths, digits = set(map(len, filled)), {cell for cells in filled for cell in cells}
    return len(rows) > 10 and widths <= {9, 10} and "-1" not in digits and len(digits) > 10


def from_5g_table(file: Path, rows: list[Row], size: int | None) -> np.ndarray:
    """The base matrix of the set that has this lifting size. A row's index may be given once."""
    if size is None:
        raise DiffuraError(f"{file} is a table of 5G base graph shifts; give scheme.lifting")
    sets = [at for at, least in enumerate(_5G_SETS) if size in (least << n for n in range(8))]
    require(
        sets and size <= _5G_LARGEST,
        f"scheme.lifting={size} is not a size of 5G: one of {_5G_SETS} times a power of two, "
        f"up to {_5G_LARGEST}",
    )
    shifts, row = {}, None
    for line, cells in rows:
        filled = [cell.removesuffix(".0") for cell in cells if cell]
        if filled == list("01234567"):  # the heading of the sets
            continue
        require(
            all(cell.isascii() and cell.isdigit() and len(cell) < 4 for cell in filled)
            and len(filled) in ((10,) if row is None else (9, 10)),
            f"{file}, line {line}: a line of a 5G table has a row, a column and eight shifts",
        )
        row = int(filled[0]) if len(filled) == 10 else row
        shifts[row, int(filled[-9])] = int(filled[sets[0] - 8])
    places = np.array(list(shifts)).T
    base = np.full(places.max(1) + 1, -1)
    base[tuple(places)] = list(shifts.values())
    return base
