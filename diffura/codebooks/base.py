"""The operator interface that every dictionary offers."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from diffura.errors import require_int, require_memory


class Codebook(nn.Module):
    """A complex matrix A of shape [rows, columns] with unit-norm columns."""

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.rows = require_int("the codebook's length", rows)
        self.columns = require_int("the codebook's size", columns)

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
        device = next(iter([*self.parameters(), *self.buffers()])).device
        return self.select(torch.arange(self.columns, device=device)).mT


#: Makes the codebook of a given (rows, columns); a scheme knows the size, the user the kind.
CodebookFactory = Callable[[int, int], Codebook]
