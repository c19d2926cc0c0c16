"""What all receivers of the scheme share: the slots of a frame, and the list that they return."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_int
from diffura.schemes.base import Decoded, Receiver, stack_lists
from diffura.schemes.tanner.graph import SlotGraph

#: The noise variance of a real sample of the slots that receivers work on.
NOISE = 0.5


class Found(NamedTuple):
    """The words found in one frame, the most trusted first."""

    signs: Tensor  #: ±1 [words, symbols]
    gains: Tensor  #: real [words, 2 antennas], in the units of the slots


class SlotReceiver(Receiver):
    """A receiver that works on one frame's slots at a time, and lists at most `users` words."""

    #: The most words that it fits jointly to one slot.
    order: int

    def __init__(self, graph: SlotGraph, antennas: int, users: int | None = None) -> None:
        super().__init__(graph.slots * graph.symbols, antennas)
        self.graph = graph
        self.users = None if users is None else require_int("users", users)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode frame by frame, so a finished frame costs nothing more."""
        return self.listed([self.find(slots) for slots in self.slots(y, n0)], n0)

    def find(self, slots: Tensor) -> Found:
        """The words in one frame's `slots`."""
        raise NotImplementedError

    def slots(self, y: Tensor, n0: float) -> Tensor:
        """y -> real [frames, slots, symbols, 2 antennas], with the noise variance `NOISE`."""
        shape = (len(y), self.graph.slots, self.graph.symbols, 2 * self.antennas)
        return torch.view_as_real(y).reshape(shape) / math.sqrt(n0)

    def listed(self, found: Sequence[Found], n0: float) -> Decoded:
        """The lists of all frames, with gains in the channel's own units."""
        bits, valid = stack_lists([(each.signs[: self.users, :-1] > 0).long() for each in found])
        gains, _ = stack_lists([each.gains[: self.users] for each in found])
        gains = gains * (math.sqrt(n0) / self.graph.amplitude)
        return Decoded(bits, valid, torch.complex(gains[..., ::2], gains[..., 1::2]))
