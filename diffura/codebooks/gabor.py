"""The Gabor frame of the Alltop sequence, applied by FFT."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.codebooks.base import Codebook
from diffura.codebooks.dft import roots_of_unity
from diffura.errors import require, require_int, require_memory

MAX_LENGTH = 1 << 20
TABLED_LENGTH = 512  #: up to this length the tones are kept, not formed for each `select`


def _is_alltop_length(length: int) -> bool:
    return length >= 5 and all(length % d for d in range(2, math.isqrt(length) + 1))


def shortest_gabor_length(columns: int, spacing: int = 1) -> int:
    """The least prime length whose frame has this many columns, `spacing` frequencies apart."""
    lengths = itertools.count(math.isqrt(columns * spacing))
    return next(n for n in lengths if n * (n // spacing) >= columns and _is_alltop_length(n))


class GaborCodebook(Codebook):
    """The first columns of [diag(g₀) F, diag(g₁) F, ...], for the shifts gₖ of g[n] = ω^(n³)/√N.

    The length N is prime, and two columns have an inner product of modulus 0 or 1/√N. Only every
    `spacing`-th frequency is used, so that `spacing` channel taps turn no column into another.
    """

    ill_conditioned, twin_share = False, 0.0  # by construction
    windows: Tensor
    conjugates: Tensor
    roots: Tensor
    tones: Tensor | None

    def __init__(self, rows: int, columns: int, spacing: int = 1) -> None:
        super().__init__(rows, columns)
        require_int("the length of a Gabor frame", rows, 1, MAX_LENGTH)
        self.spacing = require_int("codebook.spacing", spacing, 1, rows)
        require_memory(f"a Gabor frame of {columns} columns", 48 * columns * spacing)
        require(
            _is_alltop_length(rows),
            f"a Gabor frame needs a prime length of at least 5, not {rows}; take "
            f"{next(filter(_is_alltop_length, itertools.count(rows)))}, or another codebook",
        )
        self.frequencies = rows // spacing
        require(
            columns <= rows * self.frequencies,
            f"a Gabor frame of length {rows} and spacing {spacing} has {rows * self.frequencies} "
            f"columns, not {columns}; take a length of {shortest_gabor_length(columns, spacing)}",
        )
        self.shifts = -(-columns // self.frequencies)
        samples = torch.arange(rows, device="cpu")
        shifted = (samples - samples[: self.shifts, None]) % rows
        roots = roots_of_unity(rows)
        windows = roots[-(shifted**3) % rows] / math.sqrt(rows)  # the cube is reduced in integers
        tables = {"windows": windows, "conjugates": windows.conj_physical(), "roots": roots}
        for name, table in tables.items():
            self.register_buffer(name, torch.view_as_real(table), persistent=False)
        tones = self._tones(samples[: self.frequencies]) if rows <= TABLED_LENGTH else None
        self.register_buffer("tones", tones, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """A x: complex [..., columns, antennas] -> [..., rows, antennas]."""
        unused = x.new_zeros(*x.shape[:-2], x.shape[-1], -self.columns % self.frequencies)
        grid = torch.cat([x.mT, unused], -1).unflatten(-1, (self.shifts, self.frequencies))
        if self.spacing > 1:
            grid = pad(grid[..., None], (0, self.spacing - 1)).flatten(-2)
        return torch.fft.fft(grid, self.rows).mul_(torch.view_as_complex(self.windows)).sum(-2).mT

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y: complex [..., rows, antennas] -> [..., columns, antennas]."""
        windowed = y.mT.contiguous()[..., None, :] * torch.view_as_complex(self.conjugates)
        grid = torch.fft.ifft(windowed, norm="forward")
        used = grid[..., : self.frequencies * self.spacing : self.spacing]
        return used.flatten(-2)[..., : self.columns].mT

    def select(self, indices: Tensor) -> Tensor:
        """The columns with these numbers: int64 [...] -> complex [..., rows]."""
        frequency, table = indices % self.frequencies, self.tones
        tones = self._tones(frequency) if table is None else _rows(table, frequency)
        windows = _rows(self.windows, indices // self.frequencies)
        return torch.view_as_complex(windows) * torch.view_as_complex(tones)

    def _tones(self, frequency: Tensor) -> Tensor:
        """The DFT's columns of these frequencies in use, as real pairs [..., rows, 2]."""
        turns = frequency[..., None] * torch.arange(self.rows, device=frequency.device)
        return torch.view_as_real(
            torch.view_as_complex(self.roots)[turns * self.spacing % self.rows]
        )


def _rows(table: Tensor, indices: Tensor) -> Tensor:
    """table[indices], which copies whole rows where indexing takes each number alone."""
    return table.index_select(0, indices.flatten()).view(*indices.shape, *table.shape[1:])
