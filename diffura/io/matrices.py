"""Parity-check matrices, from MacKay's alist text or from an array file."""

from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, require, require_memory
from diffura.io.arrays import is_array_file, read_array
from diffura.io.sources import FilePath, locate
from diffura.io.text import read_fields


def read_parity_check(path: FilePath) -> np.ndarray:
    """An alist, .mat, .npz or .npy file, dense or sparse -> int64 [checks, bits] of 0/1."""
    file, _ = locate(path)
    if not is_array_file(file):
        return read_alist(path)
    matrix = read_array(path, usual_names=("h", "pcm", "parity_check"))
    require(matrix.ndim == 2, f"{file} holds shape {list(matrix.shape)}, not [checks, bits]")
    other = matrix[(matrix != 0) & (matrix != 1)]
    if other.size:
        raise DiffuraError(f"{file} holds {other[0]}; a parity-check matrix holds only 0 and 1")
    return (matrix == 1).astype(np.int64)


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
    require(lines, f"{file} is empty, apart from blank lines and comments")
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
