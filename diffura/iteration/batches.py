"""Taking frames out of a batch, and joining batches again.

A batch is a tensor whose first axis runs over the frames, or a tuple of batches, which may be
named and nested. Anything else in such a tuple, such as a number, a dataclass or None, is shared
by all frames and is left as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.kernels import use_kernels

Batch = TypeVar("Batch")


def map_tensors(function: Callable[..., Tensor], batch: Batch, *others: Batch) -> Batch:
    """Apply `function` to each tensor of `batch`, together with its counterparts in `others`."""
    if isinstance(batch, Tensor):
        return function(batch, *others)  # type: ignore[return-value]
    if not isinstance(batch, tuple):
        return batch
    parts = [map_tensors(function, *each) for each in zip(batch, *others, strict=True)]
    return getattr(type(batch), "_make", tuple)(parts)  # type: ignore[return-value]


def take_frames(batch: Batch, frames: Tensor | slice) -> Batch:
    """The frames with these indices. An object may have a method `take_frames` for that."""
    if isinstance(batch, Tensor):
        return batch[frames]  # type: ignore[return-value]
    if hasattr(batch, "take_frames"):
        return batch.take_frames(frames)
    if not isinstance(batch, tuple):
        return batch
    parts = [take_frames(each, frames) for each in batch]
    return getattr(type(batch), "_make", tuple)(parts)  # type: ignore[return-value]


def put_frames(batch: Batch, frames: Tensor, new: Batch) -> Batch:
    """`batch` with `new` in place of the frames with these indices. Short lists are padded."""

    def put(*both: Tensor) -> Tensor:
        old, fresh = _padded(both)
        return old.index_copy(0, frames, fresh)

    return map_tensors(put, batch, new)


def join_frames(batches: Sequence[Batch]) -> Batch:
    """One batch of all their frames. Short lists are padded with zeros, which is False."""
    if len(batches) == 1:
        return batches[0]
    return map_tensors(lambda *tensors: torch.cat(_padded(tensors)), *batches)


def _padded(tensors: Sequence[Tensor]) -> list[Tensor]:
    shape = [max(sizes) for sizes in zip(*(each.shape[1:] for each in tensors), strict=True)]

    def grown(tensor: Tensor) -> Tensor:
        lacking = [size - has for size, has in zip(shape, tensor.shape[1:], strict=True)]
        widths = [width for size in reversed(lacking) for width in (0, size)]
        return pad(tensor, widths) if any(lacking) else tensor

    return [grown(each) for each in tensors]


def in_batches(work: Callable[..., Batch], first: Tensor, *others: Any) -> Batch:
    """`work(first, *others)` on all frames together, or on each alone where kernels may stand in.

    A frame alone fits the processor's cache, and not even its rounding depends on the batch.
    """
    if len(first) == 1 or not use_kernels(first):
        return work(first, *others)
    frames = (take_frames((first, *others), slice(i, i + 1)) for i in range(len(first)))
    return join_frames([work(*frame) for frame in frames])
