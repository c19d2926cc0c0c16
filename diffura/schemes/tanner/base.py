"""What all receivers of the scheme share: the slots of a frame, and the list that they return."""

import math

import torch
from torch import Tensor

from diffura.errors import require_int, require_memory
from diffura.kernels import use_kernels
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.lists import Found, take

#: The noise variance of a real sample of the slots that receivers work on.
NOISE = 0.5


class SlotReceiver(Receiver):
    """A receiver that works on the slots of a batch, and lists at most `users` words a frame."""

    #: The most words that it fits jointly to one slot.
    order: int

    def __init__(self, graph: SlotGraph, antennas: int, users: int | None = None) -> None:
        super().__init__(graph.slots * graph.symbols, antennas)
        self.graph = graph
        self.users = None if users is None else require_int("users", users)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode all frames together; a finished frame costs nothing more."""
        return self.listed(self.find(self.slots(y, n0)), n0)

    def find(self, slots: Tensor) -> Found:
        """The words in each frame's `slots`."""
        raise NotImplementedError

    def memory(self, frames: int, tuned: bool) -> float:
        """About the bytes that decoding a batch takes, on the tuned path or in plain torch."""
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

    def listed(self, found: Found, n0: float) -> Decoded:
        """The lists, the strongest word first, with gains in the channel's own units."""
        strength = found.gains.norm(dim=-1).masked_fill(~found.valid, -1)
        order = strength.argsort(descending=True, stable=True)[:, : self.users]
        bits, gains, valid = take(order, *found)
        gains = gains * valid[..., None] * (math.sqrt(n0) / self.graph.amplitude)
        bits = (bits & valid[..., None]).long()
        return Decoded(bits, valid, torch.complex(gains[..., ::2], gains[..., 1::2]))
