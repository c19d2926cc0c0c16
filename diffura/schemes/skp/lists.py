"""Lists of messages for a batch of frames, in fixed shapes."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from diffura import seeding


class Lists(NamedTuple):
    """Each frame's messages come first, and zeros follow."""

    bits: Tensor  #: int64 [frames, room, message_bits]
    sizes: Tensor  #: int64 [frames]

    @classmethod
    def empty(cls, frames: int, room: int, message_bits: int, device: torch.device) -> Self:
        """Lists with no message."""
        bits = torch.zeros(frames, room, message_bits, dtype=torch.long, device=device)
        return cls(bits, bits.new_zeros(frames))

    def valid(self) -> Tensor:
        """Which entries hold a message, bool [frames, room]."""
        return torch.arange(self.bits.shape[1], device=self.bits.device) < self.sizes[:, None]

    def appended(self, bits: Tensor, chosen: Tensor) -> "Lists":
        """With the `chosen` [frames, n] of `bits` [frames, n, message_bits], while room lasts."""
        room, ends = self.bits.shape[1], self.sizes[:, None] + chosen.cumsum(-1)
        slots = (ends - 1).masked_fill(~chosen, room).clamp_max(room)  # one spare takes the rest
        spare = nn.functional.pad(self.bits, (0, 0, 0, 1))
        filled = spare.scatter(1, slots[..., None].expand_as(bits), bits)
        return Lists(filled[:, :room], ends[:, -1].clamp_max(room))

    def of(self, frames: Tensor) -> "Lists":
        """The lists of the frames with these indices."""
        return Lists(self.bits[frames], self.sizes[frames])

    def replaced(self, frames: Tensor, other: "Lists") -> "Lists":
        """With `other` in place of the lists of these frames."""
        return Lists(
            *(old.index_copy(0, frames, new) for old, new in zip(self, other, strict=True))
        )


class MessageKeys(nn.Module):
    """Messages as single numbers, which can be sorted: random weighted sums of their bits.

    Two messages of B bits get the same key with a probability of at most B / 2^62.
    """

    weights: Tensor

    def __init__(self, message_bits: int) -> None:
        super().__init__()
        source = seeding.generator("skp keys")
        weights = torch.randint(
            2**62 // message_bits, (message_bits,), generator=source, device="cpu"
        )
        self.register_buffer("weights", weights, persistent=False)

    def forward(self, bits: Tensor) -> Tensor:
        """int64 [..., message_bits] of 0/1 -> int64 [...], never negative."""
        return (bits * self.weights).sum(-1)


def earlier_copies(keys: Tensor, weights: Tensor | None = None) -> Tensor:
    """For each of `keys` [..., n], how many before it on the last axis are equal to it.

    With `weights`, int64 [..., n], each of those counts for its weight.
    """
    ordered, order = keys.sort(stable=True)
    first = torch.searchsorted(ordered, ordered)
    if weights is None:
        return order.scatter(-1, order, torch.arange(keys.shape[-1], device=keys.device) - first)
    weights = weights.gather(-1, order)
    before = weights.cumsum(-1) - weights
    return order.scatter(-1, order, before - before.gather(-1, first))
