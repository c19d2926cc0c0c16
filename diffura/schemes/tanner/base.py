"""What all receivers of the scheme share: the slots of a frame, and the list that they return."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_int, require_memory
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.lists import best_first, take_entries
from diffura.iteration.watching import collecting
from diffura.kernels import is_stock, use_kernels
from diffura.parameters import Bounded
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.tanner.graph import SlotGraph

#: The noise variance of a real sample of the slots that receivers work on.
NOISE = 0.5


class Found(NamedTuple):
    """The messages found in each frame, in no order."""

    bits: Tensor  #: bool [frames, list, message_bits]
    gains: Tensor  #: real [frames, list, 2 antennas], in the units of the slots
    valid: Tensor  #: bool [frames, list]
    scores: Tensor | None = None  #: [frames, list]


def schedule(constant: Bounded, steps: int) -> Tensor:
    """A constant at each of its steps. One that a user has changed is called for each."""
    return constant.value() if is_stock(constant) else torch.stack([*map(constant, range(steps))])


class SlotReceiver(Receiver):
    """A receiver that works on the slots of a batch, and lists at most `users` messages a frame."""

    #: The most messages that it fits jointly to one slot.
    order: int

    def __init__(self, graph: SlotGraph, antennas: int, users: int | None = None) -> None:
        super().__init__(graph.slots * graph.symbols, antennas)
        self.graph = graph
        self.users = None if users is None else require_int("users", users)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode all frames together; a finished frame costs nothing more."""
        return self._decoded(self.find, y, n0)

    def _decoded(self, find: Callable[[Tensor], Found], y: Tensor, n0: float) -> Decoded:
        """The list of `find`. The channel estimates of a trace get the channel's own units."""
        if not watched():
            return self.listed(find(self.slots(y, n0)), n0)
        with collecting(steps := list[Snapshot]()):
            found = find(self.slots(y, n0))
        for step in steps:
            slots, gains = step.detected
            report(replace(step, detected=(slots, self.in_channel_units(gains, n0))))
        return self.listed(found, n0)

    def find(self, slots: Tensor) -> Found:
        """The messages in each frame's `slots`."""
        raise NotImplementedError

    def memory(self, frames: int, compiled: bool) -> float:
        """About the bytes that decoding a batch takes, with kernels or in plain torch."""
        return 16 * frames * self.channel_uses * self.antennas

    def slots(self, y: Tensor, n0: float) -> Tensor:
        """y -> real [frames, slots, symbols, 2 antennas], with the noise variance `NOISE`."""
        size = self.memory(len(y), use_kernels(y))
        require_memory(f"decoding {len(y)} frames at once", size, y.device)
        shape = (len(y), self.graph.slots, self.graph.symbols, 2 * self.antennas)
        return torch.view_as_real(y).reshape(shape) / math.sqrt(n0)

    def in_slot_units(self, gains: Tensor, n0: float) -> Tensor:
        """Complex channels [..., antennas] -> real [..., 2 antennas], as they show in `slots`."""
        return torch.view_as_real(gains).flatten(-2) * (self.graph.amplitude / math.sqrt(n0))

    def in_channel_units(self, gains: Tensor, n0: float) -> Tensor:
        """The inverse of `in_slot_units`."""
        gains = gains * (math.sqrt(n0) / self.graph.amplitude)
        return torch.complex(gains[..., ::2], gains[..., 1::2])

    def listed(self, found: Found, n0: float) -> Decoded:
        """The lists, the message with the strongest channel first."""
        order = best_first(found.gains.norm(dim=-1), found.valid, self.users)
        bits, gains, valid, scores = take_entries(found, order)
        scores = None if scores is None else scores.masked_fill(~valid, -math.inf)
        gains = self.in_channel_units(gains * valid[..., None], n0)
        return Decoded((bits & valid[..., None]).long(), valid, gains, scores=scores)
