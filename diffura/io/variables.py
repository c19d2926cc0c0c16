"""The arrays in .npy, .npz and MATLAB files, listed from their headers before any is loaded."""

import faulthandler
import math
import multiprocessing
import sys
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from diffura.errors import require

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{width}" for sign in ("", "u") for width in (8, 16, 32, 64)
}


class Variable(NamedTuple):
    """An array in a file. `load` gives it dense or sparse; `obstacle` says why it cannot."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    obstacle: str | None = None


def npy_variables(path: Path) -> dict[str, Variable]:
    """The one array of a .npy file."""
    with path.open("rb") as stream:
        load = partial(np.load, path, allow_pickle=False)
        return {"": _from_npy_header(path, stream, path.stat().st_size, load)}


def npz_variables(path: Path) -> dict[str, Variable]:
    """The arrays of `numpy.savez`, or the one matrix of `scipy.sparse.save_npz`."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as stream:
                    load = partial(_load_member, path, name)
                    variables[name] = _from_npy_header(path, stream, member.file_size, load)
    if {"format", "shape", "data"} <= variables.keys() and variables["shape"].shape == (2,):
        shape = tuple(map(int, variables["shape"].load()))
        return {"": Variable(shape, partial(scipy.sparse.load_npz, path))}
    return variables


def _from_npy_header(path: Path, stream: IO[bytes], size: int, load: Callable[[], Any]) -> Variable:
    header = np.lib.format
    first_version = header.read_magic(stream) == (1, 0)
    read = header.read_array_header_1_0 if first_version else header.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        return Variable(shape, load, "an object array, which is never unpickled")
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    require(
        present >= needed,
        f"{path} is truncated: an array of shape {list(shape)} needs {needed} bytes, "
        f"and {present} are there",
    )
    return Variable(shape, load, "text" if dtype.kind in "SU" else None)


def _load_member(path: Path, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def mat_variables(path: Path) -> dict[str, Variable]:
    """The variables of a MATLAB file of version 4 to 7."""
    return {
        name: Variable(shape, partial(_load_mat, path, name, kind), _matlab_obstacle(kind))
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
        if not name.startswith("__")
    }


def _matlab_obstacle(kind: str) -> str | None:
    return None if kind in _MATLAB_NUMBERS else f"a MATLAB {kind}"


def _load_mat(path: Path, name: str, kind: str) -> Any:
    """SciPy's reader can crash on a damaged file, so where forking is safe a child runs it."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return _load_mat_here(path, name, kind)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), faulthandler.disable) as child:
        try:
            return child.submit(_load_mat_here, path, name, kind).result()
        except BrokenProcessPool:
            raise ValueError("SciPy's reader crashed on it") from None


def _load_mat_here(path: Path, name: str, kind: str) -> Any:
    array = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    # MATLAB stores whole-numbered doubles as uint8, which must not pass for offset-binary samples.
    return (
        array.astype(float) if kind in ("double", "single") and array.dtype.kind in "iu" else array
    )


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """The variables of a MATLAB 7.3 file, which is HDF5 with reversed axes, or of plain HDF5."""
    with path.open("rb") as stream:
        order = -1 if stream.read(6) == b"MATLAB" else 1
    variables = {}
    with h5py.File(path, "r") as file:
        for name in file:
            if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            node = file[name]
            group = isinstance(node, h5py.Group)
            kind = node.attrs.get("MATLAB_class", "struct" if group else "double")
            obstacle = _matlab_obstacle(kind.decode() if isinstance(kind, bytes) else str(kind))
            if "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
                variables[name] = Variable(shape, partial(_load_hdf5_sparse, path, name, shape))
            elif group or node.attrs.get("MATLAB_empty", 0):
                variables[name] = Variable((0,), partial(np.empty, 0), obstacle)
            else:
                load = partial(_load_hdf5, path, name, order)
                variables[name] = Variable(node.shape[::order], load, obstacle)
    return variables


def _load_hdf5(path: Path, name: str, order: int) -> np.ndarray:
    with h5py.File(path, "r") as file:
        array = np.asarray(file[name])
    return array.T if order < 0 else array


def _load_hdf5_sparse(path: Path, name: str, shape: tuple[int, int]) -> Any:
    with h5py.File(path, "r") as file:
        node = file[name]
        if "data" not in node:  # all zero
            return scipy.sparse.csc_array(shape)
        values, rows, starts = (node[part][:] for part in ("data", "ir", "jc"))
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape=shape)
