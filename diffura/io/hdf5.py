"""HDF5 files: plain ones, and those of MATLAB 7.3 and Octave, whose axes are reversed."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from diffura.io.matlab import matlab_object
from diffura.io.variables import MAX_VARIABLES, Variable, dtype_obstacle, unreadable

_MATLAB_NUMBERS = {"double", "single", "logical", "canonical empty"} | {
    f"{sign}int{width}" for sign in ("", "u") for width in (8, 16, 32, 64)
}
_Listed = Iterator[tuple[str, Variable]]


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """Every dataset, named as `run1/y`; in a MATLAB file, as `capture.y` or `runs.2.y`."""
    with path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
    with _opened(path) as file:
        listed = _Walk(path, matlab).members(file, "", (file,))
        return dict(itertools.islice(listed, MAX_VARIABLES + 1))


class _Walk:
    def __init__(self, path: Path, matlab: bool) -> None:
        self.path, self.matlab = path, matlab

    def members(self, group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> _Listed:
        for key in group:
            if isinstance(group.get(key, getlink=True), h5py.ExternalLink):
                yield prefix + key, unreadable("a link to another file", opaque=True)
            elif not key.startswith("#") and (node := group.get(key)) is not None:
                if self.matlab and _holds_references(node) and "MATLAB_class" not in node.attrs:
                    yield from self._entries(node, prefix, f".{key}", above)  # of a struct array
                else:
                    yield from self._node(node, prefix + key, above)

    def _entries(self, node: h5py.Dataset, head: str, tail: str, above: tuple[Any, ...]) -> _Listed:
        for index, reference in enumerate(np.ravel(node[()]), 1):
            if reference:
                yield from self._node(node.file[reference], f"{head}{index}{tail}", above)

    def _node(self, node: Any, name: str, above: tuple[Any, ...]) -> _Listed:
        if node in above:  # a link back up
            return
        above, kind = (*above, node), _text(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            yield name, Variable(shape, partial(_load_sparse, self.path, node.name, shape))
        elif kind and kind not in _MATLAB_NUMBERS | {"struct", "cell"}:
            yield name, matlab_object(kind)
        elif node.attrs.get("MATLAB_empty", 0):
            yield name, Variable((0,), partial(np.empty, 0))
        elif "OCTAVE_NEW_FORMAT" in node.attrs:
            yield from self._octave(node, name, above)
        elif isinstance(node, h5py.Group):
            yield from self.members(node, name + ("." if self.matlab else "/"), above)
        elif _holds_references(node):
            yield from self._entries(node, f"{name}.", "", above)
        elif isinstance(node, h5py.Dataset):
            yield name, self._dataset(node, self.matlab)

    def _octave(self, node: h5py.Group, name: str, above: tuple[Any, ...]) -> _Listed:
        kind, value = _text(node["type"][()]), node["value"]
        if kind == "scalar struct":
            yield from self.members(value, f"{name}.", above)
        elif isinstance(value, h5py.Dataset) and kind.endswith(("matrix", "scalar", "bool")):
            empty = "OCTAVE_EMPTY_MATRIX" in node.attrs or kind == "null_matrix"
            yield (
                name,
                Variable((0,), partial(np.empty, 0)) if empty else self._dataset(value, True),
            )
        else:
            yield name, unreadable(f"an Octave {kind}", opaque="string" not in kind)

    def _dataset(self, node: h5py.Dataset, reverse: bool) -> Variable:
        if node.shape is None:
            return Variable((0,), partial(np.empty, 0))
        if h5py.check_vlen_dtype(node.dtype) not in (None, str, bytes):
            return unreadable("rows of varying length", opaque=True)
        filters = node.id.get_create_plist()
        for code, *_ in map(filters.get_filter, range(filters.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                return unreadable(f"data compressed by the HDF5 plugin {code}", opaque=True)
        shape = (node.shape + node.dtype.shape)[:: -1 if reverse else 1]
        load = partial(_load, self.path, node.name, reverse)
        return Variable(shape, load, dtype_obstacle(node.dtype), node.dtype.kind not in "cV")


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:  # another program is writing it
        raise
    except OSError:  # NFS and Lustre may refuse its lock
        return h5py.File(path, "r", locking=False)


def _load(path: Path, name: str, reverse: bool) -> np.ndarray:
    with _opened(path) as file:
        array = np.asarray(file[name][()])
    return array.T if reverse else array


def _load_sparse(path: Path, name: str, shape: tuple[int, int]) -> Any:
    with _opened(path) as file:
        node = file[name]
        if "data" not in node:  # all zero
            return scipy.sparse.csc_array(shape)
        values, rows, starts = (node[part][:] for part in ("data", "ir", "jc"))
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape=shape)
