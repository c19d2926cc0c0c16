"""A binary linear code given by a sparse parity-check matrix."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from diffura.errors import require
from diffura.tensors import as_bits, as_tensor

#: The generator is dense, and found by elimination.
MAX_LENGTH = 8192


def row_reduce(matrix: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """The non-zero rows of the reduced echelon form over GF(2), and each one's pivot column."""
    rows = np.packbits(matrix, axis=1)
    pivots: list[int] = []
    for column in range(matrix.shape[1]):
        rank = len(pivots)
        holders = np.flatnonzero(rows[:, column >> 3] & (128 >> (column & 7)))
        free = holders[holders >= rank]
        if len(free):
            rows[holders[holders != free[0]]] ^= rows[free[0]]
            rows[[rank, free[0]]] = rows[[free[0], rank]]
            pivots.append(column)
    reduced = np.unpackbits(rows[: len(pivots)], axis=1, count=matrix.shape[1])
    return reduced.astype(bool), np.array(pivots, dtype=np.int64)


class LdpcCode(nn.Module):
    """The null space of a 0/1 matrix [checks, length], which may be irregular or rank-deficient.

    Encoding is systematic. The message takes the earliest positions that can carry it.
    """

    neighbours: Tensor  #: int64 [checks, largest degree]: each check's bits, padded with `length`
    message_positions: Tensor  #: int64 [dimension]
    generator: Tensor  #: float [dimension, length] of 0/1

    def __init__(self, parity_check: ArrayLike) -> None:
        super().__init__()
        matrix = np.asarray(getattr(parity_check, "toarray", lambda: parity_check)())  # or sparse
        require(
            matrix.ndim == 2 and np.isin(matrix, (0, 1)).all() and matrix.any(),
            "a parity-check matrix has shape [checks, bits], holds only 0 and 1, and is not all 0",
        )
        self.length = matrix.shape[1]
        require(
            self.length <= MAX_LENGTH,
            f"an LDPC code has at most {MAX_LENGTH} bits, not {self.length}",
        )
        matrix = matrix[matrix.any(1)].astype(bool)
        reduced, pivots = row_reduce(matrix[:, ::-1])
        parity_positions = self.length - 1 - pivots
        message_positions = np.setdiff1d(np.arange(self.length), parity_positions)
        self.dimension = len(message_positions)
        require(
            self.dimension > 0,
            f"the {len(matrix)} x {self.length} parity-check matrix leaves no message bits; "
            "its rows must be the checks and its columns the bits",
        )
        generator = np.zeros((self.dimension, self.length), dtype=np.float32)
        generator[np.arange(self.dimension), message_positions] = 1
        generator[:, parity_positions] = reduced[:, ::-1][:, message_positions].T
        neighbours = np.sort(np.where(matrix, np.arange(self.length), self.length), axis=1)
        tables = {
            "neighbours": neighbours[:, : matrix.sum(1).max()].copy(),
            "message_positions": message_positions,
            "generator": generator,
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """[..., dimension] of 0/1 -> int64 [..., length]."""
        bits = as_bits(bits, self.dimension, self.generator.device)
        return (bits.to(self.generator.dtype) @ self.generator).long() & 1

    def message(self, words: Tensor | ArrayLike) -> Tensor:
        """[..., length] -> int64 [..., dimension]: the inverse of `encode`."""
        words = as_tensor("words", words, ("...", self.length), self.generator.device)
        return words[..., self.message_positions].long()

    def is_codeword(self, words: Tensor | ArrayLike) -> Tensor:
        """[..., length] of 0/1 -> bool [...]: whether every check holds."""
        words = as_tensor("words", words, ("...", self.length), self.generator.device)
        bits = words.new_zeros(self.length + 1, *words.shape[:-1], dtype=torch.uint8)
        bits[:-1] = words.movedim(-1, 0)
        checked = bits.index_select(0, self.neighbours.flatten()).unflatten(
            0, self.neighbours.shape
        )
        return (checked.sum(1, dtype=torch.uint8) & 1).amax(0) == 0
