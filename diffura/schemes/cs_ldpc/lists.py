"""What the receivers of this scheme return."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.denoisers import power
from diffura.parameters import Gate
from diffura.schemes.base import Decoded
from diffura.schemes.cs_ldpc.batches import join, pick
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.protocol import Screening
from diffura.schemes.metrics import same_messages


class Found(NamedTuple):
    """The decoded users of a batch."""

    preambles: Tensor  #: int64 [frames, entries]
    words: Tensor  #: bool [frames, entries, code length]
    gains: Tensor  #: complex [frames, entries, antennas]
    valid: Tensor  #: bool [frames, entries]: which entries hold a user

    def distinct(self) -> "Found":
        """Without the later copies of a message."""
        same = same_messages(self.words, self.words) & self.valid[:, None]
        same = same & (self.preambles[:, :, None] == self.preambles[:, None])
        return self._replace(valid=self.valid & ~same.tril(-1).any(-1))

    def strongest(self, users: int) -> "Found":
        """Exactly `users` entries: the strongest channels first, and any padding last."""
        energy = torch.where(self.valid, power(self.gains).sum(-1), -1)
        energy = torch.nn.functional.pad(energy, (0, users), value=-1)
        energy, order = (each[:, :users] for each in energy.sort(descending=True, stable=True))
        return pick(self, order.clamp_max(self.valid.shape[1] - 1))._replace(valid=energy >= 0)

    def trimmed(self) -> "Found":
        """After `strongest`: without the padding that all frames have. It waits for the device."""
        width = int(self.valid.sum(1).max())
        return Found(*(each[:, :width] for each in self))


class UnrolledFrame(NamedTuple):
    """One frame of `Unrolled`, without padding."""

    log_odds: Tensor
    preambles: Tensor
    posteriors: Tensor
    screening: Screening | None


@dataclass(frozen=True)
class Unrolled:
    """The soft values of the first pass, for training. Index it for those of one frame."""

    log_odds: Tensor  #: [frames, columns], of each preamble being in use
    preambles: Tensor  #: int64 [frames, candidates]
    valid: Tensor  #: bool [frames, candidates]
    posteriors: Tensor  #: [steps, frames, candidates, code length]
    screening: Screening | None = None

    def __len__(self) -> int:
        return len(self.valid)

    def __iter__(self) -> Iterator[UnrolledFrame]:
        return (self[frame] for frame in range(len(self)))

    def __getitem__(self, frame: int) -> UnrolledFrame:
        valid, screening = self.valid[frame], None
        if self.screening is not None:
            columns, *tests = self.screening
            kept = columns[frame] >= 0
            gates = (Gate(hard[frame, kept], soft[frame, kept]) for hard, soft in tests)
            screening = Screening(columns[frame, kept], *gates)
        preambles, posteriors = self.preambles[frame, valid], self.posteriors[:, frame, valid]
        return UnrolledFrame(self.log_odds[frame], preambles, posteriors, screening)


def as_decoded(groups: list[Found], encoder: CsLdpcEncoder, users: int) -> Decoded:
    """The lists, each cut to the `users` distinct messages with the strongest channels."""
    found = join([each.distinct().strongest(users) for each in groups], 0).trimmed()
    bits, kept = encoder.messages(found.preambles, found.words), found.valid[..., None]
    return Decoded(bits * kept, found.valid, torch.where(kept, found.gains, 0))
