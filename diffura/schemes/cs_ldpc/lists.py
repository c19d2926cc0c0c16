"""What the receivers of this scheme return."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.power import power
from diffura.schemes.base import Decoded
from diffura.schemes.cs_ldpc.batches import join, pick
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.paper.protocol import Screening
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


class Unrolled(NamedTuple):
    """The soft values of the first pass, for training."""

    log_odds: Tensor  #: [frames, columns], of each preamble being in use
    preambles: Tensor  #: int64 [frames, candidates]
    valid: Tensor  #: bool [frames, candidates]
    posteriors: Tensor  #: [steps, frames, candidates, code length]
    screening: Screening | None = None

    def by_frame(self) -> list[UnrolledFrame]:
        """Each frame's own."""
        return [
            UnrolledFrame(
                self.log_odds[frame],
                self.preambles[frame, valid],
                self.posteriors[:, frame, valid],
                None if self.screening is None else self.screening.of_frame(frame),
            )
            for frame, valid in enumerate(self.valid)
        ]


class Detection(NamedTuple):
    """One run of the detector, on some `frames` of a batch."""

    frames: Tensor  #: int64 [frames]
    log_odds: Tensor  #: [frames, columns]
    estimates: list[Tensor]  #: some steps' posterior means, complex [frames, columns, antennas]
    screening: Screening | None = None
    searched: Tensor | None = None  #: in the first retransmission, the columns, padded with -1
    cancelled: Found | None = None  #: the users that were subtracted before


class Pass(NamedTuple):
    """One pass of the data decoder, on some `frames` of a batch. The rest is as in `Unrolled`."""

    frames: Tensor
    preambles: Tensor
    valid: Tensor
    posteriors: Tensor


class Trace(NamedTuple):
    """The soft values along the path that the hard decisions take, for training."""

    detections: list[Detection]
    passes: list[Pass]


def as_decoded(groups: list[Found], encoder: CsLdpcEncoder, users: int) -> Decoded:
    """The lists, each cut to the `users` distinct messages with the strongest channels."""
    found = join([each.distinct().strongest(users) for each in groups], 0).trimmed()
    bits, kept = encoder.messages(found.preambles, found.words), found.valid[..., None]
    return Decoded(bits * kept, found.valid, torch.where(kept, found.gains, 0))
