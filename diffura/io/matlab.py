"""MATLAB files of versions 4 to 7.

SciPy cannot list a file of version 5 to 7 that holds a string, a date or a table, shows nothing
inside a struct without loading it, and crashes on some damaged files. So these are walked here.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from diffura.errors import require
from diffura.io.raw import join_parts
from diffura.io.variables import MAX_VARIABLES, Variable, unreadable

HEADER_BYTES = 128
_BLOCK = 2**16
# The types of data elements, and the classes of arrays.
_MATRIX, _COMPRESSED = 14, 15
_ELEMENTS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_ELEMENTS |= {12: "i8", 13: "u8"}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMBERS = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 5))
_OTHERS = {3: "object", _CHAR: "char", 16: "function_handle"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_WITHOUT_SAMPLES = {"char", "string", "datetime", "duration", "calendarDuration", "categorical"}
_WITHOUT_SAMPLES |= {"function_handle", "missing"}


def matlab_object(kind: str) -> Variable:
    """A variable of a class that is not numeric."""
    return unreadable(f"a MATLAB {kind}", opaque=kind not in _WITHOUT_SAMPLES)


def mat4_variables(path: Path) -> dict[str, Variable]:
    """The variables of a file of version 4, which has only matrices and text."""

    def load(name: str) -> Any:
        array = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
        return array.astype(float) if array.dtype.kind in "iu" else array

    return {
        name: matlab_object(kind)
        if kind == "char"
        else Variable(shape, partial(load, name), real=kind == "sparse" or np.isrealobj(load(name)))
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
    }


def mat_variables(path: Path) -> dict[str, Variable]:
    """The arrays of a file of version 5 to 7, named as `y`, `capture.y` or `runs.2.y`."""
    variables: dict[str, Variable] = {}
    place, size = HEADER_BYTES, path.stat().st_size
    require(size >= place, f"{path} is truncated: it ends within its MATLAB header")
    with path.open("rb") as file:
        while place < size:
            stream = _Stream(file, place)
            require(stream.end <= size, f"{path} is truncated: it ends within a variable")
            variables.update(itertools.islice(_walk(path, stream), MAX_VARIABLES + 1))
            place = stream.end
    return variables


class _Stream:
    """The bytes of the variable at `place`, read forwards and inflated if need be."""

    def __init__(self, file: IO[bytes], place: int) -> None:
        file.seek(HEADER_BYTES - 2)
        self.order = "<" if file.read(2) == b"IM" else ">"
        file.seek(place)
        kind, size = struct.unpack(self.order + "II", file.read(8))
        self.file, self.place, self.end, self.position = file, place, place + 8 + size, 0
        self.inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if self.inflater is None:
            file.seek(place)

    def read(self, count: int) -> bytes:
        data = self._some(count)
        if len(data) < count:
            raise ValueError("a variable ends early")
        self.position += count
        return data

    def _some(self, count: int) -> bytes:
        if self.inflater is None:
            return self.file.read(min(count, max(self.end - self.file.tell(), 0)))
        pieces = []
        while count and not self.inflater.eof:
            packed = self.inflater.unconsumed_tail
            packed = packed or self.file.read(min(_BLOCK, self.end - self.file.tell()))
            pieces.append(self.inflater.decompress(packed, count))
            count -= len(pieces[-1])
            if not (packed or pieces[-1]):
                break
        return b"".join(pieces)

    def skip_to(self, position: int) -> None:
        if self.inflater is None:
            self.position = position
            self.file.seek(self.place + position)
        while self.position < position:
            self.read(min(position - self.position, 16 * _BLOCK))

    def verify(self) -> None:
        """Reach the checksum that ends a compressed variable."""
        while self.inflater is not None and self._some(16 * _BLOCK):
            pass

    def element(self) -> tuple[int, bytes]:
        """The next data element's type and bytes."""
        tag = self.read(8)
        kind, size = struct.unpack(self.order + "II", tag)
        if kind >> 16:  # four bytes or fewer share the tag
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        data = self.read(size)
        self.position += len(self._some(-size % 8))
        return kind, data

    def numbers(self) -> np.ndarray:
        kind, data = self.element()
        if kind not in _ELEMENTS:
            raise ValueError(f"numbers of the unknown type {kind}")
        return np.frombuffer(data, self.order + _ELEMENTS[kind])

    def text(self) -> str:
        return self.element()[1].decode("latin-1")


def _walk(path: Path, stream: _Stream, name: str | None = None) -> Iterator[tuple[str, Variable]]:
    """The array that comes next, or the arrays inside it. One at the top has its own name."""
    kind, size = struct.unpack(stream.order + "II", stream.read(8))
    if kind != _MATRIX:
        raise ValueError(f"an element of type {kind} in place of an array")
    end, nested = stream.position + size, name is not None
    if size == 0:
        yield name or "", Variable((0, 0), partial(np.empty, (0, 0)))
        return
    flags = int(stream.numbers()[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(map(int, stream.numbers()))
    own_name = stream.text()
    name = name or own_name
    if not name:  # the store of all objects' contents
        return
    if kind in _NUMBERS:
        load = partial(_load, path, stream.place, stream.position, flags, shape)
        yield name, Variable(shape, load, real=not flags & _COMPLEX)
    elif kind == _CELL:
        for index in range(math.prod(shape)):
            yield from _walk(path, stream, f"{name}.{index + 1}")
    elif kind == _STRUCT:
        width, names = int(stream.numbers()[0]), stream.text()
        fields = [names[at : at + width].split("\0")[0] for at in range(0, len(names), width or 1)]
        for index in range(math.prod(shape) if fields else 0):
            entry = name if math.prod(shape) == 1 else f"{name}.{index + 1}"
            for field in fields:
                yield from _walk(path, stream, f"{entry}.{field}")
    elif kind == _OPAQUE:
        stream.text()  # the type system, then the class
        yield name, matlab_object(stream.text())
    else:
        yield name, matlab_object(_OTHERS.get(kind, "object"))
    if nested and kind not in (_CELL, _STRUCT):
        stream.skip_to(end - size % 8 * (kind == _CHAR))  # Octave overstates some short texts


def _load(path: Path, place: int, position: int, flags: int, shape: tuple[int, ...]) -> Any:
    kind = flags & 0xFF
    with path.open("rb") as file:
        stream = _Stream(file, place)
        stream.skip_to(position)
        values, rows, starts = stream.numbers(), None, None
        # Octave gives a sparse logical matrix the class of a dense one.
        if kind == _SPARSE or (flags & _LOGICAL and values.dtype.str[1:] == "i4"):
            rows, starts = values, stream.numbers()
            # MATLAB gives the values of a logical one the wrong type.
            values = np.ones(len(rows)) if flags & _LOGICAL else stream.numbers()
        # Whole numbers are stored in the least type that holds them.
        values = values.astype(bool if flags & _LOGICAL else _NUMBERS[kind])
        if flags & _COMPLEX:
            values = join_parts(values, stream.numbers().astype(_NUMBERS[kind]))
        stream.verify()
    if rows is None or starts is None:
        return values.reshape(shape, order="F")
    indices = rows[: starts[-1]].astype(int), starts[: shape[1] + 1].astype(int)
    return scipy.sparse.csc_array((values[: starts[-1]], *indices), shape=shape)
