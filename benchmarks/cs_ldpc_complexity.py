"""Table I of the CS-LDPC paper: how the arithmetic of one iteration grows with each size.

Operations are counted on the torch path, so the table is the same on any machine.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from diffura.analysis.table import Row, Table
from diffura.codebooks import GaussianCodebook
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.inference.activity.covariance import coordinate_step
from diffura.inference.activity.edge import EdgeActivityDetector
from diffura.inference.mimo.detection import AntennaDetector
from diffura.kernels import plain_torch
from diffura.schemes.cs_ldpc.decoder import DataDecoder
from diffura.seeding import complex_normal, generator

_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")
_SUMS = ("sum", "index_add", "linalg_vector_norm")


class _Arithmetic(TorchDispatchMode):
    """Counts one for each entry of an elementwise result, and for each term of a sum."""

    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        tensors = [each for each in args if isinstance(each, Tensor)]
        if name in _PRODUCTS:
            self.count += result.numel() * tensors[-1].shape[-2]
        elif name in _SUMS:
            self.count += tensors[-1].numel()
        elif torch.Tag.pointwise in function.tags:
            self.count += result.numel()
        return result


def _count(work: Callable[..., object], *arguments: Any) -> int:
    with _Arithmetic() as arithmetic:
        work(*arguments)
    return arithmetic.count


def _detector(columns: int, rows: int, antennas: int) -> int:
    """A second step of Algorithm 2, without what comes before and after the steps."""
    y = complex_normal((rows, antennas), generator("complexity"))
    problem = (y, GaussianCodebook(rows, columns), torch.tensor(1.0), 0.01)
    return _count(EdgeActivityDetector(2), *problem) - _count(EdgeActivityDetector(1), *problem)


def _covariance_ml(columns: int, rows: int, antennas: int) -> int:
    """One pass of coordinate descent over all the columns, as published."""
    samples = complex_normal((1, antennas, rows), generator("complexity"))
    precision = torch.eye(rows, dtype=samples.dtype)[None]

    def descend(matrix: Tensor) -> None:
        for column in matrix.mT:
            coordinate_step(column[None, :, None], torch.zeros(1, 1, 1), precision, samples)

    return _count(descend, GaussianCodebook(rows, columns).dense())


def _data_decoder(users: int, length: int, antennas: int) -> int:
    """One step of Algorithm 3, with no padded zeros."""
    source = generator("complexity")
    decoder = DataDecoder(LdpcCode(grow_parity_check(length, length // 2)), 1)
    y, gains = (complex_normal((1, size, antennas), source) for size in (length, users))
    positions = torch.arange(length).expand(1, users, -1)
    return _count(decoder.step, decoder.start(AntennaDetector(y, 1.0, gains, positions, 1)), 0)


@torch.no_grad()
@plain_torch()
def measure() -> list[Table]:
    """Each size is doubled in turn. All but the columns start at the paper's."""
    slot = {"columns": 256, "rows": 100, "antennas": 30}
    parts: dict[str, tuple[Callable[..., int], dict[str, int]]] = {
        "Algorithm 2": (_detector, slot),
        "covariance ML": (_covariance_ml, slot),
        "Algorithm 3": (_data_decoder, {"users": 50, "length": 168, "antennas": 30}),
    }
    rows: list[Row] = []
    for part, (operations, sizes) in parts.items():
        base = operations(**sizes)
        for name, size in sizes.items():
            exponent = math.log2(operations(**sizes | {name: 2 * size}) / base)
            rows.append({"part": part, "operations": base, "size": f"{size} {name}"})
            rows[-1]["exponent"] = round(exponent, 2)
    return [Table("Operations in one iteration, and their growth with each size", rows)]
