"""Vectors of `LANES` float32, for kernels whose loops must stay in vector registers.

`LANES` is the width of the CPU's registers: 4, 8 or 16. Vectors take + - * / and `abs`, and mix
with plain numbers. The primitives exist only inside kernels; each docstring shows the call.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from diffura.kernels.compiler import inline
from diffura.kernels.lowering import FAST, FLOATS, INTEGERS, define, primitive, repeat, shuffle
from diffura.kernels.target import LANES as LANES

_LINE = 16  # float32 in a cache line
_ROUNDER = 1.5 * 2**23  # adding it rounds a float32 to a whole number
_ROUNDS = LANES.bit_length() - 1


def padded(size: int, multiple: int = LANES) -> int:
    """`size`, rounded up to a multiple."""
    return -(-size // multiple) * multiple


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    buffer = np.zeros(math.prod(shape) + _LINE, np.float32)
    start = -buffer.ctypes.data // 4 % _LINE
    return buffer[start : start + len(buffer) - _LINE].reshape(shape)


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(FLOATS, [FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, [vector])


def _pick(builder: Any, test: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(test, a, b), a, b)


def _fold(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    for distance in (LANES >> level for level in range(1, _ROUNDS + 1)):
        partners = [lane ^ distance for lane in range(LANES)]
        vector = join(vector, shuffle(builder, vector, vector, partners))
    return vector


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=FAST)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    define(getattr(operator, _name), 2, _arithmetic(_instruction))
    define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
define(operator.neg, 1, lambda builder, a: builder.fneg(a))
define(abs, 1, lambda builder, a: _call(builder, "fabs", a))


@primitive(1)
def splat(_builder: Any, number: Any) -> Any:
    """splat(number): the number in every lane."""
    return number


@primitive(2)
def load(builder: Any, place: Any) -> Any:
    """load(array, index): the `LANES` numbers from an index tuple on. Bounds are not checked."""
    return builder.load(place.row(builder), align=4)


@primitive(2)
def broadcast(builder: Any, place: Any) -> Any:
    """broadcast(array, index): one element in every lane."""
    return repeat(builder, builder.load(place.pointer))


@primitive(2, types.none)
def prefetch(builder: Any, place: Any) -> None:
    """prefetch(array, index): start bringing that cache line into the second-level cache."""
    pointer, whole = builder.bitcast(place.pointer, cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, whole, whole, whole])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, whole(0), whole(2), whole(1)])  # read, level 2, data


@primitive(3, types.none)
def store(builder: Any, place: Any, vector: Any) -> None:
    """store(array, index, vector): the inverse of `load`."""
    builder.store(vector, place.row(builder), align=4)


@primitive(2)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """minimum(a, b), lane by lane."""
    return _pick(builder, "<", a, b)


@primitive(2)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """maximum(a, b), lane by lane."""
    return _pick(builder, ">", a, b)


@primitive(3)
def where_negative(builder: Any, test: Any, a: Any, b: Any) -> Any:
    """where_negative(test, a, b): a where test < 0, and b elsewhere."""
    return builder.select(builder.fcmp_ordered("<", test, FLOATS([0.0] * LANES)), a, b)


@primitive(3)
def first_lanes(builder: Any, count: Any, a: Any, b: Any) -> Any:
    """first_lanes(count, a, b): a in the first `count` lanes, and b in the rest."""
    lanes = FLOATS([float(lane) for lane in range(LANES)])
    return builder.select(builder.fcmp_ordered("<", lanes, count), a, b)


@primitive(1)
def lane_sum(builder: Any, vector: Any) -> Any:
    """lane_sum(vector): the sum of the lanes, in every lane."""
    return _fold(builder, vector, builder.fadd)


@primitive(1)
def lane_max(builder: Any, vector: Any) -> Any:
    """lane_max(vector): the largest lane, in every lane."""
    return _fold(builder, vector, lambda a, b: _pick(builder, ">", a, b))


@primitive(1, types.float32)
def first_lane(builder: Any, vector: Any) -> Any:
    """first_lane(vector): lane 0, as a number."""
    return builder.extract_element(vector, ir.IntType(32)(0))


@primitive(4, types.none)
def _transpose_tile(builder: Any, source: Any, target: Any) -> None:
    # Each round zips row i with row i + LANES / 2.
    half = LANES // 2
    low = [lane // 2 + lane % 2 * LANES for lane in range(LANES)]
    zips = (low, [lane + half for lane in low])
    rows = [builder.load(source.row(builder, i), align=4) for i in range(LANES)]
    for _ in range(_ROUNDS):
        rows = [shuffle(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips]
    for i, row in enumerate(rows):
        builder.store(row, target.row(builder, i), align=4)


@primitive(2)
def _scaled(builder: Any, vector: Any, power: Any) -> Any:
    # vector · 2^n, where the lowest bits of `power` hold n.
    shifted = builder.shl(builder.bitcast(power, INTEGERS), INTEGERS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(vector, INTEGERS), shifted), FLOATS)


def _gap(builder: Any, a: Any, b: Any) -> Any:
    """n · 2^23, where n is the whole number nearest to log2(a / b), give or take 0.09."""
    gap = builder.sub(builder.bitcast(a, INTEGERS), builder.bitcast(b, INTEGERS))
    rounded = builder.add(gap, INTEGERS([1 << 22] * LANES))
    return builder.and_(rounded, INTEGERS([-1 << 23] * LANES))


@primitive(2)
def _octaves(builder: Any, a: Any, b: Any) -> Any:
    return builder.sitofp(_gap(builder, a, b), FLOATS)


@primitive(2)
def _lowered(builder: Any, a: Any, b: Any) -> Any:
    # a · 2^-n, which is within a factor of 1.5 of b.
    return builder.bitcast(builder.sub(builder.bitcast(a, INTEGERS), _gap(builder, a, b)), FLOATS)


@inline
def exp(x: Any) -> Any:
    """exp, clamped to ±80, with a relative error under 1e-5."""
    x = minimum(maximum(x, -80), 80)
    whole = x * 1.4426950408889634 + _ROUNDER
    r = x - (whole - _ROUNDER) * 0.6931471805599453
    z = r * r
    return _scaled(1 + r + z * (1 / 2 + r * (1 / 6) + z * (1 / 24 + r * (1 / 120))), whole)


@inline
def log_ratio(a: Any, b: Any) -> Any:
    """log(a / b), for the price of one log. a, b and a / b are positive, normal numbers."""
    near = _lowered(a, b)
    s = (near - b) / (near + b)
    z = s * s
    series = 2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7)))
    return s * series + _octaves(a, b) * (0.6931471805599453 / 2**23)


@inline
def log(x: Any) -> Any:
    """log of positive, normal numbers."""
    return log_ratio(x, 1)


@inline
def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Fill `target` [planes, columns, rows] from `source`; both sizes are `padded`."""
    for plane in range(target.shape[0]):
        for row in range(0, source.shape[1], LANES):
            for column in range(0, source.shape[2], LANES):
                _transpose_tile(source, (plane, row, column), target, (plane, column, row))
