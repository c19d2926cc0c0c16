"""An AMP step on a Gabor frame against its FFTs alone, and three ways to do those transforms."""

from functools import partial

import torch
from torch import Tensor

from benchmarks.timing import Comparison, compare
from diffura.codebooks import GaborCodebook
from diffura.codebooks.operators_kernel import array_operator
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import AWGNDenoiser, Denoiser, RayleighDenoiser, prior_llr
from diffura.kernels import flush_denormals
from diffura.seeding import complex_normal, generator

STEPS = 10


def _transforms(grid: Tensor) -> None:
    for _ in range(STEPS):
        torch.fft.fft(torch.fft.ifft(grid, norm="forward"))


def _step(length: int, columns: int, antennas: int, denoiser: Denoiser) -> Comparison:
    codebook = GaborCodebook(length, columns)
    amp = MMVAMP(denoiser, AMPSettings(steps=STEPS, tolerance=0.0))
    y = complex_normal((1, length, antennas), generator("y"))
    grid = complex_normal((antennas, codebook.shifts, length), generator("grid"))
    return compare(
        f"{STEPS} Gabor AMP steps, {length} x {columns} x {antennas}",
        "their FFTs alone",
        partial(_transforms, grid),
        partial(amp, codebook, y, 1.0, prior_llr(15, columns)),
    )


def _transform(length: int) -> Comparison:
    grid = complex_normal((length, length), generator("grid"))
    matrix = torch.fft.fft(torch.eye(length))
    return compare(
        f"{length} FFTs of length {length}",
        "a DFT matrix product",
        partial(torch.matmul, grid, matrix),
        partial(torch.fft.fft, grid),
    )


def _folded(length: int) -> Comparison:
    codebook = GaborCodebook(length, length * length)
    z = complex_normal((length, 1), generator("z"))
    return compare(
        f"a Gabor frame's adjoint at length {length}, by folded products",
        "FFTs",
        partial(codebook.adjoint, z),
        partial(array_operator(codebook, 1).adjoint, z.numpy()),
    )


def measure() -> list[Comparison]:
    """The default set on both channels, a 98-bit set, and the FFT at both lengths."""
    with torch.no_grad(), flush_denormals():
        return [
            _step(149, 5 << 12, 1, AWGNDenoiser(7.2, 1e-3)),
            _step(149, 5 << 12, 4, RayleighDenoiser(7.2)),
            _step(389, 9 << 14, 1, AWGNDenoiser(10.9, 1e-4)),
            _transform(149),
            _transform(389),
            _folded(149),
        ]
