"""numba as every kernel uses it, and an exp and a log that its loops can vectorise."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from diffura.kernels.cache import KernelCache, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    source_digest(__file__)
    source_digest(function.__code__.co_filename)
    return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the result on disk until something in it changes.

    numba caches beside the source, or in the user's cache folder if that is read-only. Kernels
    run on one thread: evaluation spreads frames over processes.
    """
    compiled = _jit(function)
    with suppress(RuntimeError):  # no writable place at all
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """A small helper that is compiled into the kernels that call it."""
    return cast(Function, _jit(function, forceinline=True))


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _type_as_float(_context: Any, _value: Any) -> Any:
    return numba.float32(numba.int32), _bitcast


def _type_as_int(_context: Any, _value: Any) -> Any:
    return numba.int32(numba.float32), _bitcast


_as_float: Any = intrinsic(_type_as_float)
_as_int: Any = intrinsic(_type_as_int)
f32: Any = np.float32  # wrap every literal in a kernel, or the loop runs in double precision


@inline
def fast_exp(x: Any) -> Any:
    """exp of a float32, clamped to ±87, with a relative error under 1e-5."""
    scaled = min(max(x, f32(-87.0)), f32(87.0)) * f32(1.4426950408889634)
    whole = np.floor(scaled + f32(0.5))
    r = (scaled - whole) * f32(0.6931471805599453)
    series = f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720))
    series = f32(1) + r * (f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * series)))
    return series * _as_float(np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)))


@inline
def fast_log(x: Any) -> Any:
    """log of a positive, normal float32, to about float32 precision."""
    pattern = _as_int(x)
    exponent = np.int32(np.int32(pattern - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = _as_float(np.int32(pattern - (exponent << np.int32(23))))  # in [√½, √2)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    z = s * s
    series = f32(2) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * f32(2 / 7)))
    return s * series + f32(exponent) * f32(0.6931471805599453)
