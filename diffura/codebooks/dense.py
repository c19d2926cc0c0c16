"""Dictionaries that are stored whole, and so can be trained."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffura.codebooks.base import MatrixCodebook
from diffura.errors import require, require_bool, require_int, require_memory
from diffura.parameters import Learnable
from diffura.seeding import complex_normal, generator
from diffura.tensors import as_tensor


class UnitColumns(Learnable):
    """Columns of unit energy, as real pairs [columns, rows, 2]."""

    def value(self) -> Tensor:
        """The raw columns, each scaled to unit energy."""
        return self.raw * self.raw.square().sum((1, 2), keepdim=True).rsqrt()


class DenseCodebook(MatrixCodebook):
    """Any matrix [rows, columns], with its columns scaled to unit norm.

    With `trainable`, it is the learnable constant `dictionary`, and its columns keep that norm.
    """

    dictionary: UnitColumns | Tensor

    def __init__(self, matrix: Tensor | ArrayLike, trainable: bool = False) -> None:
        matrix = as_tensor("a codebook", matrix, ("rows", "columns"), None)
        matrix = matrix if matrix.is_complex() or matrix.is_floating_point() else matrix.float()
        super().__init__(matrix.shape[0], matrix.shape[1])
        norms = torch.linalg.vector_norm(matrix, dim=0)
        require(norms.isfinite().all(), "the codebook holds NaN or infinite entries")
        require((norms > 0).all(), f"column {int(norms.argmin())} of the codebook is zero")
        pairs = torch.view_as_real((matrix / norms).mT.to(torch.complex64).contiguous())
        if require_bool("codebook.trainable", trainable):
            self.dictionary = UnitColumns(pairs)
        else:
            self.register_buffer("dictionary", pairs, persistent=False)

    def _transposed(self) -> Tensor:
        stored = self.dictionary
        return torch.view_as_complex(stored if isinstance(stored, Tensor) else stored.value())


class GaussianCodebook(DenseCodebook):
    """Columns drawn uniformly from the complex unit sphere."""

    ill_conditioned, twin_share = False, 0.0  # by construction

    def __init__(self, rows: int, columns: int, seed: int = 0, trainable: bool = False) -> None:
        size = require_int("the codebook's length", rows) * require_int("its size", columns)
        require_memory(f"a {rows} x {columns} Gaussian codebook", 24 * size)
        source = generator("gaussian codebook", require_int("codebook.seed", seed, 0))
        super().__init__(complex_normal((columns, rows), source).mT, trainable)
