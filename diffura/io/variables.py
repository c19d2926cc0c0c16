"""The arrays in a file, listed from their headers before any is loaded: NumPy's and SciPy's."""

import math
import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from diffura.errors import DiffuraWarning, require
from diffura.io.raw import complex_samples, doubt_datatype

#: With the fields of structs and the entries of cells and groups.
MAX_VARIABLES = 100_000


class Variable(NamedTuple):
    """An array in a file. `load` gives it dense or sparse; `obstacle` says why it cannot."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    obstacle: str | None = None
    real: bool = True
    opaque: bool = False  #: whether the obstacle could have the wanted numbers inside
    revised: bool = False  #: whether release 0.2.0 read other numbers from the file


def unreadable(obstacle: str, opaque: bool) -> Variable:
    """A variable that is listed, and never loaded."""
    return Variable((0,), partial(np.empty, 0), obstacle, opaque=opaque)


def dtype_obstacle(dtype: np.dtype) -> str | None:
    """What entries of this type are, if they are not numbers."""
    return "text" if dtype.kind in "SUO" else "times, not numbers" if dtype.kind in "Mm" else None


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
        return Variable(shape, load, "an object array, which is never unpickled", opaque=True)
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    require(
        present >= needed,
        f"{path} is truncated: an array of shape {list(shape)} needs {needed} bytes, "
        f"and {present} are there",
    )
    if present > needed:
        message = (
            f"{path} has {present - needed} bytes after the array of shape {list(shape)} that its "
            "header describes, which are left out; several calls of numpy.save on one file do this"
        )
        warnings.warn(message, DiffuraWarning, stacklevel=2)
    return Variable(shape, load, dtype_obstacle(dtype), dtype.kind not in "cV")


def _load_member(path: Path, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def matrix_market_variables(path: Path) -> dict[str, Variable]:
    """The one matrix of a Matrix Market file."""
    rows, columns, _, _, field, _ = scipy.io.mminfo(path)
    return {"": Variable((rows, columns), partial(scipy.io.mmread, path), real=field != "complex")}


def wav_variables(path: Path) -> dict[str, Variable]:
    """A stereo WAV file, in which SDR programs keep I on the left and Q on the right."""

    def load() -> np.ndarray:
        _check_wav_length(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)
            parts = scipy.io.wavfile.read(path)[1]
        require(parts.shape[1:] == (2,), f"{path} is a WAV file without two channels for I and Q")
        doubt_datatype(f"the header of {path}", parts.tobytes(), parts.dtype)
        return complex_samples(parts)

    return {"": Variable((path.stat().st_size // 2,), load, real=False)}


def _check_wav_length(path: Path) -> None:
    """A recorder that is stopped hard leaves a header with another length than the samples have."""
    with path.open("rb") as stream:
        if stream.read(12)[:4] != b"RIFF":  # RF64 keeps its lengths elsewhere
            return
        while len(chunk := stream.read(8)) == 8:
            stated = int.from_bytes(chunk[4:], "little")
            present = path.stat().st_size - stream.tell()
            stream.seek(stated + stated % 2, 1)
            if chunk[:4] == b"data":
                break
        else:
            return
        ends_well = re.fullmatch(rb"([\w ]{4})?", stream.read(4))  # the end, or another chunk
    if stated > present or not ends_well:
        said = f"the header of {path} gives {stated} bytes of samples, and {present} follow"
        require(stated, f"{said}; the recording was not closed, so mend its header")
        message = f"{said}; the first {min(stated, present)} are read"
        warnings.warn(message, DiffuraWarning, stacklevel=2)
