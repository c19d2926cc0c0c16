"""One numeric array from a user's file."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from diffura.errors import DiffuraError, require, require_memory
from diffura.io.choosing import choose, pairs_among
from diffura.io.formats import TEXT, identify
from diffura.io.raw import BYTES_PER_ENTRY, join_parts
from diffura.io.sources import FilePath, locate, printable, reading
from diffura.io.tables import Fits, table_variables
from diffura.io.variables import MAX_VARIABLES, Variable


def read_array(
    source: FilePath, usual_names: Sequence[str] = (), fits: Fits | None = None
) -> np.ndarray:
    """The finite, non-empty, dense array that `source` names.

    That is the variable after a colon, as in `capture.mat:rx`; or else the one with a usual name;
    or the file's only array; or its pair of real and imaginary parts.
    """
    return read_revised(source, usual_names, fits)[0]


def read_revised(
    source: FilePath, usual_names: Sequence[str], fits: Fits | None = None
) -> tuple[np.ndarray, int]:
    """`read_array`, and 1 if release 0.2.0 read other numbers from the file."""
    path, name = locate(source)
    array, revision = load_array(path, name, usual_names, fits=fits)
    return checked_numbers(path, array), revision


def load_array(
    path: Path,
    name: str | None,
    usual_names: Sequence[str],
    signal: bool = False,
    fits: Fits | None = None,
) -> tuple[np.ndarray, int]:
    """`read_revised`, before its numbers are checked."""
    found = identify(path)
    if found is None:
        raise DiffuraError(f"{path} is neither text nor a NumPy, MATLAB or HDF5 file")
    with reading(path, found.kind):
        variables = table_variables(path, fits) if found is TEXT else found.variables(path)
        require(
            len(variables) <= MAX_VARIABLES,
            f"{path} holds more than {MAX_VARIABLES} variables; save the array by itself",
        )
        array = _load(path, choose(path, variables, name, usual_names, signal))
    return array, int(any(variable.revised for variable in variables.values()))


def _load(path: Path, variable: Variable) -> np.ndarray:
    require(
        variable.obstacle is None,
        f"{path} holds {printable(str(variable.obstacle))}; save a plain array of numbers",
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
    names = array.dtype.names or ()
    fields = {
        name: Variable(array[name].shape, partial(array.__getitem__, name))
        for name in names
        if array[name].dtype.kind in "iuf"
    }
    pairs = [names] if names == ("f0", "f1") == tuple(fields) else pairs_among(fields)
    return join_parts(*(array[name] for name in pairs[0])) if len(pairs) == 1 else array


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
