"""How a receiver shows its steps to `diffura.trace`. Nothing flows back to the receiver."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Snapshot:
    """What a receiver knows of one frame after a step. A field is None if the step has no news."""

    stage: str  #: the algorithm that took the step, such as "AMP"
    #: The energy of the samples less the estimated signal, over that of the noise in them.
    residual_energy: Tensor | float | None = None
    candidates: Tensor | int | None = None  #: how many users or columns the receiver follows
    #: What it has detected, for `Link.detected`. By default, 0/1 [candidates, n]: the first n
    #: bits of each message, which choose its pattern or its preamble.
    detected: Any = None
    decoded: Tensor | None = None  #: 0/1 [any, message_bits]: the messages before the accept test
    #: 0/1 [any, message_bits]: all that it accepts so far, before the list is cut to its size.
    accepted: Tensor | None = None


_snapshots: ContextVar[list[Snapshot] | None] = ContextVar("snapshots", default=None)


def watched() -> bool:
    """Whether a trace is being taken. A receiver then decodes a single frame."""
    return not torch.compiler.is_compiling() and _snapshots.get() is not None


def report(snapshot: Snapshot | None) -> None:
    """Add a step to the trace. `iterate` calls this; ask `watched` before any work for it."""
    if snapshot is not None and (snapshots := _snapshots.get()) is not None:
        snapshots.append(snapshot)


@contextmanager
def collecting(snapshots: list[Snapshot] | None) -> Iterator[None]:
    """Append every reported step to this list."""
    token = _snapshots.set(snapshots)
    try:
        yield
    finally:
        _snapshots.reset(token)


def unwatched() -> AbstractContextManager[None]:
    """Keep the steps of an inner loop out of the trace."""
    return collecting(None)
