"""Random rows of a DFT matrix, applied by FFT."""

import math

import torch
from torch import Tensor

from diffura.codebooks.base import Codebook
from diffura.errors import require_int, require_memory
from diffura.seeding import generator


def roots_of_unity(size: int) -> Tensor:
    """exp(-2πi n/size) for n = 0, ..., size - 1: complex64 on the CPU."""
    turns = torch.arange(size, dtype=torch.float64, device="cpu") / size
    return torch.exp(-2j * math.pi * turns).to(torch.complex64)


class DFTCodebook(Codebook):
    """`rows` random rows of the DFT matrix of size max(rows, columns), with unit-norm columns."""

    ill_conditioned, twin_share = False, 0.0  # by construction
    kept: Tensor
    roots: Tensor

    def __init__(self, rows: int, columns: int, seed: int = 0) -> None:
        super().__init__(rows, columns)
        self.size = max(rows, columns)
        require_memory(f"a {rows} x {columns} DFT codebook", 64 * self.size)
        source = generator("dft codebook", require_int("codebook.seed", seed, 0))
        kept = torch.randperm(self.size, generator=source, device="cpu")[:rows]
        roots = roots_of_unity(self.size) / math.sqrt(rows)
        self.register_buffer("kept", kept.sort().values, persistent=False)
        self.register_buffer("roots", torch.view_as_real(roots), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """A x: complex [..., columns, antennas] -> [..., rows, antennas]."""
        return (torch.fft.fft(x.mT, self.size)[..., self.kept] / math.sqrt(self.rows)).mT

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y: complex [..., rows, antennas] -> [..., columns, antennas]."""
        spectrum = y.new_zeros(*y.shape[:-2], y.shape[-1], self.size)
        spectrum[..., self.kept] = y.mT / math.sqrt(self.rows)
        return torch.fft.ifft(spectrum, norm="forward")[..., : self.columns].mT

    def select(self, indices: Tensor) -> Tensor:
        """The columns with these numbers: int64 [...] -> complex [..., rows]."""
        return torch.view_as_complex(self.roots)[indices[..., None] * self.kept % self.size]
