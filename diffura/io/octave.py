"""The text that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from diffura.errors import DiffuraError, require
from diffura.io.sources import printable
from diffura.io.text import read_text
from diffura.io.variables import Variable, unreadable

#: How each variable begins, and each field or entry of one.
VARIABLE = re.compile(
    r"^[ \t]*[#%] *name: *(\S+)\s*[#%] *type: *(?:global )?([\w ]*\w)", re.MULTILINE | re.IGNORECASE
)
_KEYWORD = re.compile(r"^[ \t]*[#%] *(rows|columns|ndims|nnz|length): *(\d+)", re.MULTILINE)
_NUMERIC = re.compile(
    r"(?:(?P<integer>u?int\d+) |float |sparse |bool |complex |diagonal )*(?:matrix|scalar|bool)"
)


class _Entry(NamedTuple):
    name: str
    kind: str
    sizes: dict[str, int]
    shape: tuple[int, ...]
    numbers: str


def octave_variables(path: Path) -> dict[str, Variable]:
    """The arrays, named as `y`, `capture.y` or `runs.2.y`."""
    pieces = VARIABLE.split(read_text(path))[1:]
    entries = map(_entry, pieces[::3], pieces[1::3], pieces[2::3])
    return dict(pair for entry in entries for pair in _walk(path, entry, entry.name, entries))


def _entry(name: str, kind: str, body: str) -> _Entry:
    sizes = {key: int(value) for key, value in _KEYWORD.findall(body)}
    numbers, shape = re.sub("[#%].*", "", body), (sizes.get("rows", 1), sizes.get("columns", 1))
    if "ndims" in sizes:
        lengths, _, numbers = numbers.lstrip().partition("\n")
        return _Entry(name, kind, sizes, tuple(map(int, re.findall(r"\d+", lengths))), numbers)
    return _Entry(name, kind.lower(), sizes, shape, numbers)


def _walk(
    path: Path, entry: _Entry, name: str, rest: Iterator[_Entry]
) -> Iterator[tuple[str, Variable]]:
    """The entry's array, or the arrays of the entries that follow and belong to it."""

    def following(count: int) -> Iterator[_Entry]:
        for _ in range(count):
            inner = next(rest, None)
            if inner is None:
                raise DiffuraError(f"{path} is truncated: it ends within {printable(name)}")
            yield inner

    kind, fields = entry.kind, entry.sizes.get("length", 0)
    if _NUMERIC.fullmatch(kind) or kind == "null_matrix":
        yield name, Variable(entry.shape, partial(_load, path, entry), real="complex" not in kind)
    elif kind == "cell":
        for index, inner in enumerate(following(math.prod(entry.shape)), 1):
            yield from _walk(path, inner, f"{name}.{index}", rest)
    elif kind in ("struct", "scalar struct"):
        for field in following(fields):
            count = math.prod(field.shape)
            if kind == "scalar struct" or field.kind != "cell":
                yield from _walk(path, field, f"{name}.{field.name}", rest)
                continue
            for index, inner in enumerate(following(count), 1):  # a struct array's field is a cell
                place = f"{name}.{index}" if count > 1 else name
                yield from _walk(path, inner, f"{place}.{field.name}", rest)
    else:
        for inner in following(0 if "string" in kind else fields):  # an object's own variables
            list(_walk(path, inner, name, rest))
        harmless = re.search("string|range|function", kind)
        yield name, unreadable(f"an Octave {kind.removeprefix('sq_')}", opaque=not harmless)


def _load(path: Path, entry: _Entry) -> Any:
    kind, shape, where = entry.kind, entry.shape, f"{path}: {printable(entry.name)}"
    words = re.sub(r"[(),;]", " ", entry.numbers).replace("NA", "NaN").split()
    try:
        numbers = np.array(words, dtype=float)
    except ValueError as error:
        raise DiffuraError(f"{where} is not all numbers ({printable(str(error))[:80]})") from None
    width = 2 * ("sparse" in kind) + 1 + ("complex" in kind)
    count = entry.sizes.get("nnz", min(shape) if "diagonal" in kind else math.prod(shape))
    require(
        len(numbers) == count * width,
        f"{path} is truncated or damaged: {printable(entry.name)} has {len(numbers)} numbers, "
        f"and its header announces {count * width}",
    )
    table = numbers.reshape(count, width)
    values = table[:, -2] + 1j * table[:, -1] if "complex" in kind else table[:, -1]
    match = _NUMERIC.fullmatch(kind)
    values = values.astype(bool if "bool" in kind else (match and match["integer"]) or values.dtype)
    if "sparse" in kind:
        return scipy.sparse.coo_array((values, tuple(table[:, :2].T.astype(int) - 1)), shape=shape)
    if "diagonal" in kind:
        return scipy.sparse.coo_array((values, (np.arange(count),) * 2), shape=shape)
    return values.reshape(shape, order="F" if "ndims" in entry.sizes else "C")
