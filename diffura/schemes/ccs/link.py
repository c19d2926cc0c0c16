"""Coded compressed sensing as a link: its assembly and its training loss."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffura.channels import Channel
from diffura.codebooks import CodebookFactory
from diffura.errors import require
from diffura.parameters import gate_loss
from diffura.schemes.ccs.encoder import CCSEncoder
from diffura.schemes.ccs.receiver import CCSReceiver
from diffura.schemes.link import Frames, Link

#: A missed column loses a message; a false one only adds branches, which parity mostly removes.
FALSE_COLUMN_PRICE = 0.02


class CCSLink(Link):
    """A link whose loss prices the inner decoder's lists."""

    encoder: CCSEncoder
    receiver: CCSReceiver

    def loss(self, frames: Frames) -> Tensor:
        """Softly counted missed and false columns, for each user."""
        energies = self.receiver.unroll(frames.y, frames.n0)
        sent = torch.zeros_like(energies, dtype=torch.bool)
        sent.scatter_(2, self.encoder.code(frames.bits).mT, True)
        soft = self.receiver.listed(energies, frames.n0).soft
        price = gate_loss(soft, sent, FALSE_COLUMN_PRICE).sum((1, 2)).mean()
        return price / max(frames.bits.shape[1], 1) + self.gain_prior_loss(frames)

    def detected(self, frames: Frames, detected: Tensor) -> Tensor:
        """The users who have their column in the list of every slot, int64 [slots, list]."""
        return (self.encoder.code(frames.bits[0])[..., None] == detected).any(-1).all(-1)


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., CCSReceiver],
    codebook: CodebookFactory,
    allocation: str | Sequence[int],
    slot_length: int,
    parity_seed: int,
) -> CCSLink:
    """Build the link from the keys of `conf/scheme/ccs.yaml`."""
    require(channel.taps == 1, "scheme=ccs needs a flat channel: use channel=rayleigh or awgn")
    encoder = CCSEncoder(allocation, slot_length, codebook, parity_seed)
    built = receiver(encoder=encoder, users=users, antennas=channel.antennas)
    built.fading = channel.fading
    return CCSLink(encoder, channel, built, users)
