"""Records of tensors whose first axis is the frames, and whose second is often padded."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from diffura.kernels import use_kernels

Record = TypeVar("Record")


def groups(y: Tensor) -> list[range]:
    """The frames that go through the steps together: all of them, but singly with the kernels.

    A frame alone has no padding, and its rounding cannot depend on the rest of the batch.
    """
    size = 1 if use_kernels(y) else len(y)
    return [range(start, start + size) for start in range(0, len(y), size)]


def where_true(mask: Tensor) -> Tensor:
    """bool [frames] -> the ascending indices of the true entries. It waits for the device."""
    return mask.nonzero()[:, 0]


def take(record: Record, frames: Tensor) -> Record:
    """These `frames`, ascending, of a tensor, of an object with `take`, or of a tuple of those."""
    value: Any = record
    if isinstance(value, Tensor):
        return value if len(value) == len(frames) else value[frames]  # type: ignore[return-value]
    if hasattr(value, "take"):
        return value.take(frames)
    return _like(record, [take(each, frames) for each in value])


def put(whole: Record, frames: Tensor, part: Record) -> Record:
    """`whole`, with `part` in place of these `frames`, ascending."""
    pairs: Any = zip(whole, part, strict=True)  # type: ignore[call-overload]
    fields = [new if len(new) == len(old) else old.index_put((frames,), new) for old, new in pairs]
    return _like(whole, fields)


def pick(record: Record, entries: Tensor) -> Record:
    """The `entries`, int64 [frames, chosen], of the second axis of each tensor in a tuple."""
    fields: Any = record
    frames = torch.arange(len(entries), device=entries.device)[:, None]
    return _like(record, [each[frames, entries] for each in fields])


def join(records: list[Record], axis: int) -> Record:
    """Concatenate each field."""
    columns: Any = zip(*records, strict=True)
    return _like(records[0], [torch.cat(each, axis) for each in columns])


def packing(mask: Tensor) -> Tensor:
    """bool [frames, entries] -> the true entries first, in order: int64 [frames, the most, or 1].

    It waits for the device, so that no frame is padded beyond the fullest.
    """
    width = max(int(mask.sum(1).max()), 1)
    return mask.argsort(dim=1, descending=True, stable=True)[:, :width]


def _like(record: Any, fields: list[Any]) -> Any:
    return record._make(fields) if hasattr(record, "_make") else tuple(fields)
