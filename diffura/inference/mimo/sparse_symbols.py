"""Products with the symbols of users that are silent at most channel uses.

User k sends `symbols[k]` at the distinct uses `positions[k]`; both are [frames, users, symbols].
`gains` is complex [frames, users, antennas], and `samples` complex [frames, uses, antennas].
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.inference.fused import sparse_symbols_kernel
from diffura.kernels import use_kernels
from diffura.kernels.vectors import padded


def superpose(symbols: Tensor, positions: Tensor, gains: Tensor, uses: int) -> Tensor:
    """Σₖ xₖ hₖ at each use, shaped like `samples`."""
    if not use_kernels(gains):
        return _dense(symbols, positions, uses).mT @ gains
    rows = _rows(gains)
    out = rows.new_zeros(len(gains), uses, rows.shape[-1])
    _each_frame(sparse_symbols_kernel.superpose, positions, _pairs(symbols), rows, out)
    return _complex(out, gains.shape[-1])


def correlate(symbols: Tensor, positions: Tensor, samples: Tensor) -> Tensor:
    """Σₜ xₜ* yₜ for each user, shaped like `gains`: the adjoint of `superpose` in the gains."""
    if not use_kernels(samples):
        return _dense(symbols, positions, samples.shape[1]).conj() @ samples
    rows = _rows(samples)
    out = rows.new_empty(*symbols.shape[:2], rows.shape[-1])
    _each_frame(sparse_symbols_kernel.correlate, positions, _pairs(symbols), rows, out)
    return _complex(out, samples.shape[-1])


def match(gains: Tensor, positions: Tensor, samples: Tensor) -> Tensor:
    """hₖᴴ yₜ at each user's uses, shaped like `symbols`: the adjoint in the symbols."""
    if not use_kernels(samples):
        return (gains.conj() @ samples.mT).gather(2, positions)
    out = samples.real.new_empty(*positions.shape, 2)
    _each_frame(sparse_symbols_kernel.match, positions, _rows(gains), _rows(samples), out)
    return torch.view_as_complex(out)


def total_at_uses(values: Tensor, positions: Tensor, uses: int) -> Tensor:
    """The sum of the real `values` [frames, users, symbols] that meet at each use."""
    return values.new_zeros(len(values), uses).scatter_add(
        1, positions.flatten(1), values.flatten(1)
    )


def at_symbols(values: Tensor, positions: Tensor) -> Tensor:
    """[frames, uses] -> [frames, users, symbols]: the adjoint of `total_at_uses`."""
    return values.gather(1, positions.flatten(1)).view(positions.shape)


def _dense(symbols: Tensor, positions: Tensor, uses: int) -> Tensor:
    return symbols.new_zeros(*symbols.shape[:-1], uses).scatter(-1, positions, symbols)


def _pairs(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj())


def _rows(x: Tensor) -> Tensor:
    """Complex [..., antennas] -> real pairs, filled up with zeros to whole vectors."""
    width = 2 * x.shape[-1]
    return pad(_pairs(x).flatten(-2), (0, padded(width) - width))


def _complex(rows: Tensor, antennas: int) -> Tensor:
    return torch.view_as_complex(rows.unflatten(-1, (-1, 2)))[..., :antennas]


def _each_frame(kernel: Callable[..., None], *tensors: Tensor) -> None:
    for frame in zip(*(each.contiguous().numpy() for each in tensors), strict=True):
        kernel(*frame)
