"""The operator interface that every dictionary offers."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from diffura.codebooks import conditioning
from diffura.errors import require_int, require_memory


class Codebook(nn.Module):
    """A complex matrix A of shape [rows, columns] with unit-norm columns."""

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.rows = require_int("the codebook's length", rows)
        self.columns = require_int("the codebook's size", columns)
        self._axes: dict[object, conditioning.Axes] = {}

    def forward(self, x: Tensor) -> Tensor:
        """A x: complex [..., columns, antennas] -> [..., rows, antennas]."""
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y: complex [..., rows, antennas] -> [..., columns, antennas]."""
        raise NotImplementedError

    def select(self, indices: Tensor) -> Tensor:
        """The columns with these numbers: int64 [...] -> complex [..., rows]."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """The whole matrix, complex [rows, columns]."""
        require_memory(
            f"a dense {self.rows} x {self.columns} codebook", 32 * self.rows * self.columns
        )
        return self.select(torch.arange(self.columns, device=self.device)).mT

    def subset(self, indices: Tensor) -> "Codebook":
        """The codebook of the columns with these numbers, int64 [columns]."""
        return MatrixView(self.select(indices).mT, self.ill_conditioned)

    @property
    def device(self) -> torch.device:
        """Where the codebook's tensors are."""
        return next((t.device for t in (*self.parameters(), *self.buffers())), torch.device("cpu"))

    @cached_property
    def ill_conditioned(self) -> bool:
        """Whether decoders must whiten it. Decided once, so training does not change it."""
        with torch.no_grad():
            return conditioning.is_ill_conditioned(self)

    @cached_property
    def twin_share(self) -> float:
        """The share of columns that are near copies of another."""
        with torch.no_grad():
            return conditioning.twin_share(self)

    @property
    def revision(self) -> int:
        """Whitening changes what a receiver decodes."""
        return int(self.ill_conditioned)

    def principal_axes(self, responses: Tensor | None = None) -> conditioning.Axes:
        """The axes of A Aᴴ, kept until the codebook changes; `responses` are a channel's taps."""
        tensors = (*self.parameters(), *self.buffers())
        versions = tuple(
            (t.device, t.dtype, 0 if t.is_inference() else t._version) for t in tensors
        )
        key = (versions, None if responses is None else tuple(responses.flatten().tolist()))
        if key not in self._axes:
            with torch.inference_mode(False), torch.no_grad():
                self._axes = {key: conditioning.principal_axes(self.dense(), responses)}
        return self._axes[key]


class MatrixCodebook(Codebook):
    """The operator of a matrix that is at hand."""

    def _transposed(self) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """A x: complex [..., columns, antennas] -> [..., rows, antennas]."""
        return (x.mT.contiguous() @ self._transposed()).mT

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y: complex [..., rows, antennas] -> [..., columns, antennas]."""
        return (y.mT.contiguous() @ self._transposed().mH).mT

    def select(self, indices: Tensor) -> Tensor:
        """The columns with these numbers: int64 [...] -> complex [..., rows]."""
        return self._transposed()[indices]

    def dense(self) -> Tensor:
        """The whole matrix, complex [rows, columns], without a copy."""
        return self._transposed().mT


class MatrixView(MatrixCodebook):
    """A matrix [rows, columns] that a decoder derives from a codebook, taken as it is."""

    twin_share = 0.0
    transposed: Tensor

    def __init__(self, matrix: Tensor, ill_conditioned: bool = False) -> None:
        super().__init__(*matrix.shape)
        self.ill_conditioned = ill_conditioned
        self.register_buffer("transposed", matrix.mT.contiguous(), persistent=False)

    def _transposed(self) -> Tensor:
        return self.transposed


#: Makes the codebook of a given (rows, columns); a scheme knows the size, the user the kind.
CodebookFactory = Callable[[int, int], Codebook]
