"""A user's arrays as tensors, with one line of error for a wrong kind or shape."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffura.errors import DiffuraError, require

#: The size of each axis. A name stands for any size, and a leading "..." for any more axes.
Shape = tuple[int | str, ...]


def as_tensor(
    name: str, values: Tensor | ArrayLike, shape: Shape, device: torch.device | None
) -> Tensor:
    """A tensor as it is, or an array or a list on `device` in single precision."""
    tensor = values if isinstance(values, Tensor) else _from_array(name, values).to(device)
    sizes = shape[1:] if shape[0] == "..." else shape
    fits = tensor.ndim == len(sizes) or (tensor.ndim > len(sizes) and shape[0] == "...")
    pairs = zip(reversed(sizes), reversed(tensor.shape), strict=False)
    if not fits or any(size != found for size, found in pairs if not isinstance(size, str)):
        wanted = ", ".join(map(str, shape))
        raise DiffuraError(f"{name} must have shape [{wanted}], not {list(tensor.shape)}")
    return tensor


def as_real(name: str, values: Tensor | ArrayLike, shape: Shape, device: torch.device) -> Tensor:
    """`as_tensor` for LLRs or scores, in at least single precision."""
    tensor = as_tensor(name, values, shape, device)
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise DiffuraError(f"{name} must be real numbers, not {tensor.dtype}")
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def as_bits(values: Tensor | ArrayLike, width: int, device: torch.device) -> Tensor:
    """`as_tensor` for [..., width] of 0/1. Only on the CPU are the values checked."""
    bits = as_tensor("bits", values, ("...", width), device)
    if bits.is_cpu and bits.dtype != torch.bool and not torch.compiler.is_compiling():
        require(not bits.is_complex() and (bits * bits).equal(bits), "bits must be 0 or 1")
    return bits


def _from_array(name: str, values: ArrayLike) -> Tensor:
    try:
        array = np.asarray(values)
        kind = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float32, "c": np.complex64}
        return torch.from_numpy(np.array(array, kind[array.dtype.kind], order="C"))
    except (KeyError, ValueError) as error:
        raise DiffuraError(
            f"{name} must be a tensor or a dense array of numbers, not {type(values).__name__}"
        ) from error
