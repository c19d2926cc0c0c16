"""Codebooks on NumPy arrays, for fused loops over one frame that reuse their buffers."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from diffura.codebooks import gabor_kernel
from diffura.codebooks.base import Codebook
from diffura.codebooks.gabor import GaborCodebook
from diffura.kernels import is_stock
from diffura.kernels.compiler import kernel
from diffura.kernels.vectors import LANES

#: Up to this length, products beat FFTs on complex data; on real data, up to twice this.
SHORT_GABOR = 30 * LANES
_tables: WeakKeyDictionary[Codebook, gabor_kernel.Tables] = WeakKeyDictionary()


class ArrayOperator:
    """Any codebook. `x` is [antennas, columns or more], and zero past the columns.

    It is complex, or with `real` it is real, and then `adjoint` gives the real part alone.
    """

    def __init__(self, codebook: Codebook, antennas: int, real: bool, width: int) -> None:
        self.codebook, self.real = codebook, real
        self.x = np.zeros((antennas, width), np.float32 if real else np.complex64)

    def forward(self, negligible: float = 0.0) -> np.ndarray:
        """A x, complex [rows, antennas]. It may leave out columns of `negligible` power or less."""
        x = torch.from_numpy(self.x.astype(np.complex64, copy=False).T)
        return np.ascontiguousarray(self.codebook(x).numpy())

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Aᴴ z for z [rows, antennas], shaped like `x`."""
        return self._like_x(self.codebook.adjoint(torch.from_numpy(z)).numpy().T)

    def _like_x(self, correlation: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(correlation.real if self.real else correlation)


class _GaborOperator(ArrayOperator):
    """Two torch calls a step, where the module's own methods make twenty."""

    def __init__(self, codebook: GaborCodebook, antennas: int, real: bool) -> None:
        super().__init__(codebook, antennas, real, codebook.shifts * codebook.rows)
        self.windows = torch.view_as_complex(codebook.windows).numpy()
        self.grid = torch.from_numpy(self.x.reshape(antennas, *self.windows.shape))
        self.windowed = torch.empty_like(self.grid, dtype=torch.complex64)

    def forward(self, negligible: float = 0.0) -> np.ndarray:
        """A x, complex [rows, antennas]."""
        return _overlap(torch.fft.fft(self.grid).resolve_conj().contiguous().numpy(), self.windows)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Aᴴ z for z [rows, antennas], shaped like `x`."""
        _window(z, self.windows, self.windowed.numpy())
        grid = torch.fft.ifft(self.windowed, norm="forward").numpy()
        return self._like_x(grid.reshape(self.x.shape))


class _ShortGaborOperator(ArrayOperator):
    def __init__(self, codebook: GaborCodebook, antennas: int, real: bool) -> None:
        super().__init__(codebook, antennas, real, codebook.shifts * codebook.rows)
        if codebook not in _tables:
            _tables[codebook] = gabor_kernel.tables(torch.view_as_complex(codebook.windows).numpy())
        self.correlation = np.empty_like(self.x)
        self.constants = (*_tables[codebook], 2 - real)
        self.x_grid, self.correlation_grid = (
            each.view(np.float32).reshape(antennas, codebook.shifts, -1)
            for each in (self.x, self.correlation)
        )

    def forward(self, negligible: float = 0.0) -> np.ndarray:
        """A x, complex [rows, antennas]; quicker if most columns have a `negligible` power."""
        return gabor_kernel.forward(self.x_grid, *self.constants, negligible)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Aᴴ z for z [rows, antennas], shaped like `x`, and valid until the next call."""
        gabor_kernel.adjoint(z, *self.constants, self.correlation_grid)
        return self.correlation


def array_operator(codebook: Codebook, antennas: int, real: bool = False) -> ArrayOperator:
    """The quickest operator that runs what this codebook's methods do."""
    if isinstance(codebook, GaborCodebook) and codebook.spacing == 1 and is_stock(codebook):
        if codebook.rows <= SHORT_GABOR * (1 + real):
            return _ShortGaborOperator(codebook, antennas, real)
        return _GaborOperator(codebook, antennas, real)
    return ArrayOperator(codebook, antennas, real, codebook.columns)


@kernel
def _window(z: Any, windows: Any, out: Any) -> None:
    for t in range(z.shape[1]):
        samples = z[:, t].copy()
        for shift in range(len(windows)):
            window, row = windows[shift], out[t, shift]
            for n in range(len(samples)):
                row[n] = samples[n] * window[n].conjugate()


@kernel
def _overlap(spectra: Any, windows: Any) -> Any:
    antennas, shifts, rows = spectra.shape
    out = np.empty((rows, antennas), np.complex64)
    for t in range(antennas):
        total = np.zeros(rows, np.complex64)
        for shift in range(shifts):
            window, row = windows[shift], spectra[t, shift]
            for n in range(rows):
                total[n] += row[n] * window[n]
        for n in range(rows):
            out[n, t] = total[n]
    return out
