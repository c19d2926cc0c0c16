"""What the receivers of this scheme return."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.denoisers import power
from diffura.schemes.base import Decoded, stack_lists
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.protocol import Screening
from diffura.schemes.metrics import same_messages


class Found(NamedTuple):
    """One frame's decoded users."""

    preambles: Tensor  #: int64 [users]
    words: Tensor  #: bool [users, code length]
    gains: Tensor  #: complex [users, antennas]

    def select(self, chosen: Tensor) -> "Found":
        """The users that a mask or a list of indices picks."""
        return Found(*(each[chosen] for each in self))

    def distinct(self) -> "Found":
        """Without the later copies of a message."""
        same = same_messages(self.words, self.words) & (self.preambles[:, None] == self.preambles)
        return self.select(~same.tril(-1).any(-1))


class Unrolled(NamedTuple):
    """The soft values of one frame's first pass, for training."""

    log_odds: Tensor  #: [columns], of each preamble being in use
    preambles: Tensor  #: int64 [candidates]
    posteriors: Tensor  #: [steps, candidates, code length]
    screening: Screening | None = None


def as_decoded(frames: Sequence[Found], encoder: CsLdpcEncoder, users: int) -> Decoded:
    """The lists, each cut to the `users` distinct messages with the strongest channels."""
    lists = []
    for found in map(Found.distinct, frames):
        order = torch.argsort(power(found.gains).sum(-1), descending=True, stable=True)
        lists.append(found.select(order[:users]))
    bits, valid = stack_lists([encoder.messages(each.preambles, each.words) for each in lists])
    return Decoded(bits, valid, stack_lists([each.gains for each in lists])[0])
