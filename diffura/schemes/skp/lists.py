"""Lists of accepted messages for a batch of frames, in fixed shapes."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffura.iteration.lists import join_entries, take_entries, valid_first


class Lists(NamedTuple):
    """Each frame's messages come first, and padding follows."""

    bits: Tensor  #: int64 [frames, room, message_bits]
    sizes: Tensor  #: int64 [frames]
    scores: Tensor  #: [frames, room]

    @classmethod
    def empty(cls, frames: int, room: int, message_bits: int, device: torch.device) -> Self:
        """Lists with no message."""
        bits = torch.zeros(frames, room, message_bits, dtype=torch.long, device=device)
        return cls(bits, bits.new_zeros(frames), bits[..., 0].float())

    def valid(self) -> Tensor:
        """Which entries hold a message, bool [frames, room]."""
        return torch.arange(self.bits.shape[1], device=self.bits.device) < self.sizes[:, None]

    def appended(self, bits: Tensor, chosen: Tensor, scores: Tensor | None = None) -> "Lists":
        """With the `chosen` [frames, n] of `bits` [frames, n, message_bits], while room lasts."""
        new = bits, chosen, chosen.float() if scores is None else scores
        both = join_entries((self.bits, self.valid(), self.scores), new)
        bits, valid, ranks = take_entries(both, valid_first(both[1], self.bits.shape[1]))
        return Lists(bits, valid.sum(-1), ranks)
