"""What the receivers of this scheme return."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.power import power
from diffura.iteration.lists import best_first, first_copies, take_entries
from diffura.schemes.cs_ldpc.paper.protocol import Screening


class Found(NamedTuple):
    """The decoded users of a batch."""

    preambles: Tensor  #: int64 [frames, entries]
    codewords: Tensor  #: bool [frames, entries, code length]
    gains: Tensor  #: complex [frames, entries, antennas]
    valid: Tensor  #: bool [frames, entries]: which entries hold a user
    scores: Tensor  #: [frames, entries]: about the log-odds that the message was sent

    @classmethod
    def undecoded(cls, preambles: Tensor, gains: Tensor, length: int) -> "Found":
        """Entries of which none is valid yet, for a code of this `length`."""
        none = torch.zeros_like(preambles, dtype=torch.bool)
        return cls(
            preambles, none[..., None].expand(-1, -1, length), gains, none, none.to(gains.real)
        )

    @classmethod
    def soft(cls, preambles: Tensor, llr: Tensor, gains: Tensor, valid: Tensor) -> "Found":
        """For a trace: `codewords` holds each bit's probability of being 1."""
        return cls(preambles, (-llr).sigmoid(), gains, valid, valid.to(llr))

    def distinct(self) -> "Found":
        """Without the later copies of a message."""
        messages = torch.cat([self.preambles[..., None], self.codewords], -1)
        return self._replace(valid=first_copies(messages, self.valid))

    def strongest(self, users: int) -> "Found":
        """At most `users` distinct messages: the strongest gains first, and any padding last."""
        found = self.distinct()
        return take_entries(found, best_first(power(found.gains).sum(-1), found.valid, users))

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


class SoftPasses(NamedTuple):
    """The soft values along the path that the hard decisions take, for training."""

    detections: list[Detection]
    passes: list[Pass]
