"""A numba type of 16 float32 lanes, for kernels whose loops must stay in vector registers.

LLVM maps it to whatever vector unit the machine has. Vectors take + - * / and `abs`, and mix
with plain numbers. The primitives exist only inside kernels; each docstring shows the call.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from diffura.kernels.compiler import inline

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FAST = ("nnan", "ninf", "nsz", "contract")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _VectorType()


class _Place(NamedTuple):
    """An element of a C-ordered array, and the length of the array's rows."""

    pointer: Any
    width: Any

    def row(self, builder: Any, below: int = 0) -> Any:
        start = builder.gep(self.pointer, [builder.mul(self.width, self.width.type(below))])
        return builder.bitcast(start, _FLOATS.as_pointer())


def padded(size: int, multiple: int = LANES) -> int:
    """`size`, rounded up to a multiple."""
    return -(-size // multiple) * multiple


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    buffer = np.zeros(math.prod(shape) + LANES, np.float32)
    start = -buffer.ctypes.data // 4 % LANES
    return buffer[start : start + len(buffer) - LANES].reshape(shape)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTEGERS, lanes))


def _splat(builder: Any, number: Any) -> Any:
    single = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _define(function: Any, count: int, emit: Callable[..., Any], result: Any = _VECTOR) -> None:
    """Give `function` a meaning in kernels. `emit` gets the builder and `count` LLVM values.

    Numbers reach it as vectors, and an array with the index after it as one `_Place`.
    """

    is_ours = function.__module__ == __name__

    def infer(*kinds: Any) -> Any:
        return result if is_ours or _VECTOR in kinds else None

    typers: list[Any] = [
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
        lambda a, b, c, d: infer(a, b, c, d),
    ]
    type_callable(function)(lambda _context: typers[count - 1])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        pairs = iter(zip(signature.args, arguments, strict=True))
        for kind, value in pairs:
            if isinstance(kind, types.Array):
                index_kinds, index = next(pairs)
                parts = zip(cgutils.unpack_tuple(builder, index), index_kinds, strict=True)
                where = [context.cast(builder, part, of, types.intp) for part, of in parts]
                array = context.make_array(kind)(context, builder, value)
                pointer = cgutils.get_item_pointer(context, builder, kind, array, where)
                values.append(_Place(pointer, cgutils.unpack_tuple(builder, array.shape)[-1]))
            elif kind == _VECTOR:
                values.append(value)
            else:
                values.append(_splat(builder, context.cast(builder, value, kind, types.float32)))
        return emit(builder, *values) or context.get_dummy_value()

    if is_ours:
        lower_builtin(function, *[types.Any] * count)(lower)
    elif count == 1:
        lower_builtin(function, _VectorType)(lower)
    else:
        for kinds in [(_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)]:
            lower_builtin(function, *kinds)(lower)


def _primitive(count: int, result: Any = _VECTOR) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function that emits LLVM code into one that kernels call with `count` arguments."""

    def register(emit: Callable[..., Any]) -> Any:
        def stub(*_arguments: Any) -> Any:
            raise TypeError(f"{emit.__name__} works only inside a kernel")

        stub.__name__ = stub.__qualname__ = emit.__name__
        stub.__doc__ = emit.__doc__
        _define(stub, count, emit, result)
        return stub

    return register


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, [vector])


def _pick(builder: Any, test: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(test, a, b), a, b)


def _fold(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    for distance in (8, 4, 2, 1):
        partners = [lane ^ distance for lane in range(LANES)]
        vector = join(vector, _shuffle(builder, vector, vector, partners))
    return vector


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FAST)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_define(operator.neg, 1, lambda builder, a: builder.fneg(a))
_define(abs, 1, lambda builder, a: _call(builder, "fabs", a))


@_primitive(1)
def splat(_builder: Any, number: Any) -> Any:
    """splat(number): the number in every lane."""
    return number


@_primitive(2)
def load(builder: Any, place: Any) -> Any:
    """load(array, index): the 16 numbers from an index tuple on. Bounds are not checked."""
    return builder.load(place.row(builder), align=4)


@_primitive(2)
def broadcast(builder: Any, place: Any) -> Any:
    """broadcast(array, index): one element in every lane."""
    return _splat(builder, builder.load(place.pointer))


@_primitive(2, types.none)
def prefetch(builder: Any, place: Any) -> None:
    """prefetch(array, index): start bringing that cache line into the second-level cache."""
    pointer, whole = builder.bitcast(place.pointer, cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, whole, whole, whole])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, whole(0), whole(2), whole(1)])  # read, level 2, data


@_primitive(3, types.none)
def store(builder: Any, place: Any, vector: Any) -> None:
    """store(array, index, vector): the inverse of `load`."""
    builder.store(vector, place.row(builder), align=4)


@_primitive(2)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """minimum(a, b), lane by lane."""
    return _pick(builder, "<", a, b)


@_primitive(2)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """maximum(a, b), lane by lane."""
    return _pick(builder, ">", a, b)


@_primitive(3)
def where_negative(builder: Any, test: Any, a: Any, b: Any) -> Any:
    """where_negative(test, a, b): a where test < 0, and b elsewhere."""
    return builder.select(builder.fcmp_ordered("<", test, _FLOATS([0.0] * LANES)), a, b)


@_primitive(3)
def first_lanes(builder: Any, count: Any, a: Any, b: Any) -> Any:
    """first_lanes(count, a, b): a in the first `count` lanes, and b in the rest."""
    lanes = _FLOATS([float(lane) for lane in range(LANES)])
    return builder.select(builder.fcmp_ordered("<", lanes, count), a, b)


@_primitive(1)
def lane_sum(builder: Any, vector: Any) -> Any:
    """lane_sum(vector): the sum of the lanes, in every lane."""
    return _fold(builder, vector, builder.fadd)


@_primitive(1)
def lane_max(builder: Any, vector: Any) -> Any:
    """lane_max(vector): the largest lane, in every lane."""
    return _fold(builder, vector, lambda a, b: _pick(builder, ">", a, b))


@_primitive(1, types.float32)
def first_lane(builder: Any, vector: Any) -> Any:
    """first_lane(vector): lane 0, as a number."""
    return builder.extract_element(vector, ir.IntType(32)(0))


@_primitive(4, types.none)
def _transpose_tile(builder: Any, source: Any, target: Any) -> None:
    # Four rounds of zipping row i with row i + 8 transpose 16 x 16 numbers.
    half = LANES // 2
    low = [lane // 2 + lane % 2 * LANES for lane in range(LANES)]
    zips = (low, [lane + half for lane in low])
    rows = [builder.load(source.row(builder, i), align=4) for i in range(LANES)]
    for _ in range(4):
        rows = [_shuffle(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips]
    for i, row in enumerate(rows):
        builder.store(row, target.row(builder, i), align=4)


@_primitive(1)
def _floor(builder: Any, vector: Any) -> Any:
    return _call(builder, "floor", vector)


@_primitive(1)
def _from_pattern(builder: Any, number: Any) -> Any:
    return builder.bitcast(builder.fptosi(number, _INTEGERS), _FLOATS)


@_primitive(1)
def _to_pattern(builder: Any, vector: Any) -> Any:
    return builder.sitofp(builder.bitcast(vector, _INTEGERS), _FLOATS)


@inline
def _power_of_two(whole: Any) -> Any:
    return _from_pattern((whole + 127) * 2.0**23)


@inline
def exp(x: Any) -> Any:
    """exp, clamped to ±80, with a relative error under 1e-5."""
    x = minimum(maximum(x, -80), 80)
    whole = _floor(x * 1.4426950408889634 + 0.5)
    r = x - whole * 0.6931471805599453
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return series * _power_of_two(whole)


@inline
def log(x: Any) -> Any:
    """log of positive, normal numbers."""
    whole = _floor(_to_pattern(x) * 2.0**-23 - 126.414)
    mantissa = x * _power_of_two(-whole)  # in [√½, √2)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    return s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7)))) + whole * 0.6931471805599453


@inline
def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Fill `target` [planes, columns, rows] from `source`; both sizes are multiples of 16."""
    for plane in range(target.shape[0]):
        for row in range(0, source.shape[1], LANES):
            for column in range(0, source.shape[2], LANES):
                _transpose_tile(source, (plane, row, column), target, (plane, column, row))
