"""A user's own dictionary."""

import warnings

import numpy as np
import torch

from diffura.codebooks.dense import DenseCodebook
from diffura.errors import DiffuraWarning, require
from diffura.io.arrays import read_array
from diffura.io.sources import FilePath


class FileCodebook(DenseCodebook):
    """The matrix in an array or text file: [rows, columns], or its transpose."""

    def __init__(
        self, rows: int, columns: int, path: FilePath | None, trainable: bool = False
    ) -> None:
        require(
            path is not None,
            f"codebook=file needs codebook.path=FILE, with a matrix of {rows} x {columns}",
        )
        names, shapes = ("a", "codebook", "dictionary"), ((rows, columns), (columns, rows))
        matrix = read_array(path or "", names, fits=lambda table: table.shape in shapes)
        require(
            matrix.shape in shapes,
            f"{path} holds shape {list(matrix.shape)}; the scheme needs {columns} codewords "
            f"of length {rows}, as [{rows}, {columns}] or its transpose",
        )
        matrix = (matrix if matrix.shape == (rows, columns) else matrix.T).astype(np.complex128)
        matrix /= np.abs(matrix).max() or 1  # so that no square overflows
        super().__init__(torch.from_numpy(matrix), trainable)
        norms = np.linalg.norm(matrix, axis=0)
        if norms.max() > 1.01 * norms.min():
            message = f"the codewords of {path} differ in energy; each is scaled to the same"
            warnings.warn(message, DiffuraWarning, stacklevel=2)
