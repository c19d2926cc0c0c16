"""A disk cache that is keyed by all that goes into a kernel.

numba's own looks only at the kernel's file, though helpers and constants from other modules are
compiled into it.
"""

import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cache
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from diffura.errors import DiffuraWarning
from diffura.kernels.target import LANES, REGISTERS

try:
    from numba.core.caching import FunctionCache, IndexDataCacheFile
except ImportError:  # `KernelCache` then refuses to be made
    FunctionCache = IndexDataCacheFile = object  # type: ignore[assignment, misc]

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", "torch", *sys.stdlib_module_names}
_PLAIN = (Number, str, bytes, type(None), Enum, np.generic, np.dtype, numba.types.Type)


@cache
def source_digest(path: str) -> str:
    """A hash of the file as it first was. Ask on import: it may change before a kernel compiles."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _function_parts(function: Any, seen: set[Any], whole_module: bool = False) -> Iterator[str]:
    """Its file, its code, and the globals that it names or else all those of its module."""
    codes, scope = list(_codes(function.__code__)), function.__globals__
    names = sorted({name for code in codes for name in code.co_names})
    yield source_digest(function.__code__.co_filename)
    yield from (f"{code.co_code.hex()}{code.co_names}" for code in codes)  # after a reload
    values = [scope[name] for name in names if name in scope]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__defaults__, *(code.co_consts for code in codes)]
    for value in values:
        yield from _parts(value, names, seen)
    for name in sorted(scope) if whole_module else ():
        value = scope[name]
        if not name.startswith("__") and (hasattr(value, "py_func") or not callable(value)):
            yield from _parts(value, [], seen)


def _parts(value: Any, names: list[str], seen: set[Any]) -> Iterator[str]:
    """Text that changes with `value`, as seen by code that uses the attributes `names`."""
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple):
        yield f"{getattr(value, '_fields', len(value))}"
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, ModuleType | type):
        home = value.__module__ if isinstance(value, type) else value.__name__
        yield f"{home} {value.__name__} {vars(value).get('_fields')}"
        for name in () if _is_library(home) else names:
            if (id(value), name, *names) not in seen:
                seen.add((id(value), name, *names))
                yield from _parts(inspect.getattr_static(value, name, None), names, seen)
    elif callable(value):
        yield getattr(value, "__name__", "")
        function = getattr(value, "py_func", None) or _definition(value)
        ours = isinstance(function, FunctionType) and not _is_library(function.__module__)
        if ours and function not in seen:
            seen.add(function)
            # A plain function is a primitive, which any code in its module may give a meaning.
            yield from _function_parts(function, seen, whole_module=function is value)


def _definition(value: Any) -> Any:
    """The function of an intrinsic, or else the value itself."""
    if type(value).__module__.startswith("numba."):
        return getattr(value, "_defn", None) or getattr(value, "__wrapped__", value)
    return value


def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the files of all the functions that a kernel reaches, and of their constants."""
    options = source_digest(str(Path(__file__).with_name("compiler.py")))
    parts = [options, f"{LANES} {REGISTERS}", *_function_parts(function, {function})]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


@cache
def _warn_uncached() -> None:
    message = f"numba {numba.__version__} cannot cache diffura's kernels, so each run compiles them"
    warnings.warn(message, DiffuraWarning, stacklevel=2)


class KernelCache(FunctionCache):
    """Keeps each version of a kernel in files of its own, in the folder that numba chooses.

    It leans on private parts of numba. Without them, making it raises a `RuntimeError`, and the
    kernel goes uncached: numba's own cache would give stale code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            super().__init__(function)
            self._function, self._stem = function, self._impl.filename_base
            # This replaces the files that numba would use, and fails if it has moved them.
            del self._cache_file
            self._choose_files("")
        except (AttributeError, TypeError) as error:
            _warn_uncached()
            raise RuntimeError("numba's cache has changed") from error

    def _choose_files(self, stamp: str) -> None:
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._stem}.{stamp}", stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Look the kernel up. Only by this first call are all its helpers sure to be defined."""
        self._choose_files(fingerprint(self._function))
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a file that is cut short, say: compile again, and begin a new index
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store the kernel. A full disk only means that the next run compiles it again."""
        with suppress(OSError, AttributeError, TypeError):
            super().save_overload(sig, data)
