"""One numeric array from a user's .npy, .npz or MATLAB file."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse

from diffura.errors import DiffuraError, require, require_memory
from diffura.io.sources import FilePath, locate, printable, reading
from diffura.io.variables import (
    Variable,
    hdf5_variables,
    mat_variables,
    npy_variables,
    npz_variables,
)

#: Memory an entry may take on its way to a result: complex128, in up to three copies.
BYTES_PER_ENTRY = 48

_Lister = Callable[[Path], dict[str, Variable]]
_SIGNATURES: tuple[tuple[bytes, str, _Lister], ...] = (
    (b"\x93NUMPY", "a .npy file", npy_variables),
    (b"PK\x03\x04", "a .npz file", npz_variables),
    (b"MATLAB 7.", "a MATLAB 7.3 file", hdf5_variables),  # the earliest ones say 7.0
    (b"\x89HDF", "an HDF5 file", hdf5_variables),
    (b"MATLAB 5.0", "a MATLAB file", mat_variables),
)
_SUFFIXES: dict[str, tuple[str, _Lister]] = {
    ".npy": ("a .npy file", npy_variables),
    ".npz": ("a .npz file", npz_variables),
    ".mat": ("a MATLAB file", mat_variables),  # version 4 has no signature
}
#: Names of real and imaginary parts, as variables or as the fields of a record.
_PARTS = (("i", "q"), ("real", "imag"), ("re", "im"), ("r", "i"), ("f0", "f1"))


def is_array_file(path: Path) -> bool:
    """Whether the file's first bytes or its suffix mark it as an array file."""
    return _format(path) is not None


def _format(path: Path) -> tuple[str, _Lister] | None:
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(16)
    for signature, kind, lister in _SIGNATURES:
        if start.startswith(signature):
            return kind, lister
    return _SUFFIXES.get(path.suffix.lower())


def read_array(source: FilePath, usual_names: Sequence[str] = ()) -> np.ndarray:
    """The finite, non-empty, dense array that `source` names.

    That is the variable after a colon, as in `capture.mat:rx`; or else the one with a usual name;
    or the file's only array; or its pair of real and imaginary parts.
    """
    path, name = locate(source)
    found = _format(path)
    if found is None:
        raise DiffuraError(f"{path} is not a .npy, .npz or .mat file")
    kind, lister = found
    with reading(path, kind):
        variables = lister(path)
        names = _choose(path, variables, name, usual_names)
        parts = [_load(path, variables[each]) for each in names]
    return checked_numbers(path, parts[0] if len(parts) == 1 else join_parts(*parts))


def _choose(
    path: Path, variables: dict[str, Variable], name: str | None, usual_names: Sequence[str]
) -> Sequence[str]:
    require(variables, f"{path} holds no arrays")
    listing = printable(
        ", ".join(
            f"{each} ({variable.obstacle or list(variable.shape)})".strip()
            for each, variable in list(variables.items())[:12]
        )
    )
    if name is not None:
        require(name in variables, f"{path} has no variable {name!r}; it holds {listing}")
        return [name]
    if len(variables) == 1:
        return list(variables)
    arrays = [n for n, v in variables.items() if not v.obstacle and math.prod(v.shape) > 1]
    require(arrays, f"{path} holds no array of numbers, only {listing}")
    usual = [each for each in arrays if each.lower() in usual_names]
    if len(usual or arrays) == 1:
        return usual or arrays
    pair = _real_and_imaginary(arrays)
    if pair and variables[pair[0]].shape == variables[pair[1]].shape:
        return pair
    raise DiffuraError(f"{path} holds {listing}; name one, as in {path}:{printable(arrays[0])}")


def _real_and_imaginary(names: Sequence[str]) -> tuple[str, str] | None:
    spelt = {name.lower(): name for name in names}
    for real, imaginary in _PARTS:
        if len(names) == 2 and spelt.keys() == {real, imaginary}:
            return spelt[real], spelt[imaginary]
    return None


def _load(path: Path, variable: Variable) -> np.ndarray:
    require(
        variable.obstacle is None,
        f"{path} holds {variable.obstacle}; save a plain array of numbers",
    )
    require_memory(
        f"the array of shape {list(variable.shape)} in {path}",
        BYTES_PER_ENTRY * math.prod(variable.shape),
    )
    array = variable.load()
    if scipy.sparse.issparse(array):
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)  # toarray trusts the indices
        return array.toarray()
    pair = _real_and_imaginary(array.dtype.names or ())
    return join_parts(array[pair[0]], array[pair[1]]) if pair else array


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """I and Q -> complex128. Unsigned samples are offset binary, with zero at mid-scale."""
    offset = 2.0 ** (8 * real.itemsize - 1) if real.dtype.kind == "u" else 0.0
    with np.errstate(invalid="ignore"):  # infinite parts are refused afterwards
        return (real.astype(np.complex128) - offset) + 1j * (imaginary.astype(float) - offset)


def checked_numbers(path: Path, array: np.ndarray) -> np.ndarray:
    """Return `array` if it holds numbers, at least one, and all finite."""
    require(array.dtype.kind in "biufc", f"{path} holds {array.dtype} entries, not numbers")
    require(array.size > 0, f"{path} holds an empty array, of shape {list(array.shape)}")
    finite = np.isfinite(array)
    if not finite.all():
        first = [int(index) for index in np.unravel_index(finite.argmin(), array.shape)]
        raise DiffuraError(
            f"{path} holds NaN or infinite values: {(~finite).sum()} of them, the first at {first}"
        )
    return array
