"""The checks of what a caller gives AMP. None of them waits for a device."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.errors import DiffuraError, require, require_real
from diffura.tensors import as_tensor


def checked_samples(
    codebook: Codebook, y: Tensor | ArrayLike, n0: Tensor | float, prior: Tensor | float
) -> Tensor:
    """y as complex [frames, rows, antennas] in the codebook's precision, if the rest fits it."""
    require(isinstance(codebook, Codebook), "AMP takes a Codebook, such as DenseCodebook(matrix)")
    y = as_tensor("y", y, ("frames", codebook.rows, "antennas"), codebook.device)
    if y.dtype != torch.complex64:
        y = y.to(codebook.select(torch.zeros((), dtype=torch.int64, device=y.device)).dtype)
    if isinstance(n0, int | float):
        require_real("n0", n0, 0)
    elif math.prod(shape := _shape(n0)) not in (1, len(y)):
        raise DiffuraError(f"n0 must be a number or have shape [{len(y)}], not {shape}")
    wanted, shape = [len(y), codebook.columns], _shape(prior)
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    if len(shape) > 2 or any(found not in (1, size) for found, size in pairs):
        raise DiffuraError(f"prior must be a number or have shape {wanted}, not {shape}")
    return y


def _shape(values: Tensor | float) -> list[int]:
    if isinstance(values, int | float):
        return []
    return list(values.shape if isinstance(values, Tensor) else np.shape(values))
