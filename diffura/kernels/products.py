"""Small real matrix products, in tiles that fill the CPU's vector registers and no more.

Arrays are C-ordered float32 [planes, rows, columns], and each plane of `out` is one product. An
operand with fewer planes repeats its last one. Bounds are not checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from diffura.kernels.compiler import kernel
from diffura.kernels.lowering import FAST, FLOATS, repeat
from diffura.kernels.target import LANES, REGISTERS

#: The rows and the vectors of a tile of `multiply`. A register is left for each vector of the
#: right operand, and one for a number of the left.
_TILE, _VECTORS = (6, 2) if REGISTERS < 32 else (8, 2) if LANES > 4 else (6, 4)
STRIP = _VECTORS * LANES  #: pad the columns of `multiply` to a multiple of this
DOTS = 4  #: pad the columns of `multiply_transposed` to a multiple of this
_DOT_TILE = 3 if REGISTERS < 32 else 4


class _Matrix:
    """The LLVM pointer to a tile's corner, and the steps to the next row and the next column."""

    def __init__(self, builder: Any, corner: Any, down: Any, across: Any) -> None:
        self.builder, self.corner, self.steps = builder, corner, (down, across)

    def at(self, row: Any, column: Any, kind: Any = FLOATS) -> Any:
        pointer = self.corner
        for index, step in zip((row, column), self.steps, strict=True):
            index = step.type(index) if isinstance(index, int) else index
            pointer = self.builder.gep(pointer, [self.builder.mul(index, step)], inbounds=True)
        return self.builder.bitcast(pointer, kind.as_pointer())

    def load(self, row: Any, column: Any, kind: Any = FLOATS) -> Any:
        return self.builder.load(self.at(row, column, kind), align=4)


def _sums(builder: Any, count: Any, height: int, width: int, left: Any, right: Any) -> Any:
    """The vectors Σ left(i, k) · right(j, k) over k < count, [height][width]."""
    slots = [[cgutils.alloca_once(builder, FLOATS) for _ in range(width)] for _ in range(height)]
    for row in slots:
        for slot in row:
            builder.store(FLOATS(None), slot)
    with cgutils.for_range(builder, count) as loop:
        firsts = [left(i, loop.index) for i in range(height)] if height < width else None
        seconds = None if firsts else [right(j, loop.index) for j in range(width)]
        for outer in range(max(height, width)):  # the shorter side stays in registers
            value = (right if firsts else left)(outer, loop.index)
            for inner, held in enumerate(firsts or seconds or ()):
                slot = slots[inner][outer] if firsts else slots[outer][inner]
                product = builder.fmul(value, held, flags=FAST)
                builder.store(builder.fadd(builder.load(slot), product, flags=FAST), slot)
    return [[builder.load(slot) for slot in row] for row in slots]


def _outer_products(builder: Any, left: Any, right: Any, out: Any, count: Any, height: int) -> None:
    sums = _sums(
        builder, count, height, _VECTORS,
        lambda i, k: repeat(builder, left.load(i, k, FLOATS.element)),
        lambda j, k: right.load(k, j * LANES),
    )  # fmt: skip
    for i, row in enumerate(sums):
        for j, vector in enumerate(row):
            builder.store(vector, out.at(i, j * LANES), align=4)


def _dot_products(builder: Any, left: Any, right: Any, out: Any, count: Any, height: int) -> None:
    def add(a: Any, b: Any, first: list[int], gap: int) -> Any:
        kind = ir.VectorType(ir.IntType(32), len(first))
        halves = (kind(first), kind([lane + gap for lane in first]))
        return builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves), flags=FAST)

    # Within each group of four lanes, where shuffles are cheap: a0+a1, a2+a3, b0+b1, b2+b3.
    pairs = [group + lane for group in range(0, LANES, 4) for lane in (0, 2, LANES, LANES + 2)]
    sums = _sums(builder, count, height, DOTS, left.load, right.load)
    for i, (a, b, c, d) in enumerate(sums):
        total = add(add(a, b, pairs, 1), add(c, d, pairs, 1), pairs, 1)
        while (half := total.type.count // 2) >= DOTS:
            total = add(total, total, list(range(half)), half)
        builder.store(total, out.at(i, 0, total.type), align=4)


def _tile(emit: Callable[..., None], tallest: int) -> Any:
    """tile(left, right, out, count, rows) fills as many of `rows` as fit, and returns how many.

    Each matrix is (array, offset of the corner, step down, step across).
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrices = []
        for kind, value in zip(signature.args[:3], arguments, strict=False):
            array, offset, *steps = cgutils.unpack_tuple(builder, value)
            data = context.make_array(kind[0])(context, builder, array).data
            matrices.append(_Matrix(builder, builder.gep(data, [offset]), *steps))
        count, rows = arguments[3:]
        done = cgutils.alloca_once(builder, rows.type)
        builder.store(rows.type(0), done)
        for height in sorted({tallest, min(4, tallest), 2, 1}, reverse=True):
            fits = builder.icmp_signed(">=", rows, rows.type(height))
            with builder.if_then(builder.and_(fits, cgutils.is_null(builder, builder.load(done)))):
                emit(builder, *matrices, count, height)
                builder.store(rows.type(height), done)
        return builder.load(done)

    def tile(_context: Any, left: Any, right: Any, out: Any, _count: Any, _rows: Any) -> Any:
        return types.intp(left, right, out, types.intp, types.intp), lower

    return intrinsic(tile)


_outer_tile, _dot_tile = _tile(_outer_products, _TILE), _tile(_dot_products, _DOT_TILE)


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, inner: int, flip: bool) -> None:
    """out = left[:, : out.shape[1], :inner] @ right[:, :inner]. `flip` transposes `left` first."""
    _, rows, columns = out.shape
    down, across = (1, left.shape[2]) if flip else (left.shape[2], 1)
    for plane in range(len(out)):
        a = min(plane, len(left) - 1) * left.shape[1] * left.shape[2]
        b, c = min(plane, len(right) - 1) * right.shape[1] * columns, plane * rows * columns
        for column in range(0, columns, STRIP):
            row = 0
            while row < rows:
                row += _outer_tile(
                    (left, a + row * down, down, across),
                    (right, b + column, columns, 1),
                    (out, c + row * columns + column, columns, 1),
                    inner,
                    rows - row,
                )


@kernel
def multiply_transposed(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[:, :, : right.shape[1]] = left @ right.mT. The operands' rows are whole vectors."""
    (_, rows, inner), columns, width = left.shape, right.shape[1], out.shape[2]
    for plane in range(len(out)):
        a, b = min(plane, len(left) - 1) * rows, min(plane, len(right) - 1) * columns
        for column in range(0, columns, DOTS):
            row = 0
            while row < rows:
                row += _dot_tile(
                    (left, (a + row) * inner, inner, LANES),
                    (right, (b + column) * inner, inner, LANES),
                    (out, (plane * rows + row) * width + column, width, 1),
                    inner // LANES,
                    rows - row,
                )
