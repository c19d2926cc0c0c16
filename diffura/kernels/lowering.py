"""The numba type of a vector, and the means to define its primitives in LLVM's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from diffura.kernels.cache import source_digest
from diffura.kernels.target import LANES

FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(32), LANES)
FAST = ("nnan", "ninf", "nsz", "contract")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


_VECTOR = _VectorType()


class _Place(NamedTuple):
    """An element of a C-ordered array, and the length of the array's rows."""

    pointer: Any
    width: Any

    def row(self, builder: Any, below: int = 0) -> Any:
        start = builder.gep(self.pointer, [builder.mul(self.width, self.width.type(below))])
        return builder.bitcast(start, FLOATS.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """These lanes of the two vectors, laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(INTEGERS, lanes))


def repeat(builder: Any, number: Any) -> Any:
    """The number in every lane."""
    single = builder.insert_element(FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * LANES)


def define(function: Any, count: int, emit: Callable[..., Any], result: Any = _VECTOR) -> None:
    """Give `function` a meaning in kernels. `emit` gets the builder and `count` LLVM values.

    Numbers reach it as vectors, and an array with the index after it as one `_Place`.
    """
    source_digest(__file__)
    source_digest(emit.__code__.co_filename)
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
                values.append(repeat(builder, context.cast(builder, value, kind, types.float32)))
        return emit(builder, *values) or context.get_dummy_value()

    if is_ours:
        lower_builtin(function, *[types.Any] * count)(lower)
    elif count == 1:
        lower_builtin(function, _VectorType)(lower)
    else:
        for kinds in [(_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)]:
            lower_builtin(function, *kinds)(lower)


def primitive(count: int, result: Any = _VECTOR) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function that emits LLVM code into one that kernels call with `count` arguments."""

    def register(emit: Callable[..., Any]) -> Any:
        def stub(*_arguments: Any) -> Any:
            raise TypeError(f"{emit.__name__} works only inside a kernel")

        stub.__name__ = stub.__qualname__ = emit.__name__
        stub.__doc__ = emit.__doc__
        define(stub, count, emit, result)
        return stub

    return register
