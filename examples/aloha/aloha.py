"""Slotted ALOHA with uncoded BPSK: a whole scheme, outside the package.

A message's first bits pick a slot, and the rest are sent in it. The receiver lists a slot if
its energy is that of one user: above one learnable threshold and below another.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from diffura.bits import bits_to_int, int_to_bits
from diffura.channels import Channel
from diffura.errors import require, require_int
from diffura.parameters import Gate, Threshold, gate_loss
from diffura.schemes import Decoded, Encoder, Frames, Link, Receiver


class AlohaEncoder(Encoder):
    """2^slot_bits slots of `payload_bits` symbols."""

    def __init__(self, slot_bits: int, payload_bits: int) -> None:
        self.slot_bits = require_int("scheme.slot_bits", slot_bits, 1, 16)
        self.payload_bits = require_int("scheme.payload_bits", payload_bits, 1, 1024)
        super().__init__(slot_bits + payload_bits, 2**slot_bits * payload_bits)

    def slots(self, bits: Tensor) -> Tensor:
        """[frames, users, message_bits] -> one-hot [frames, users, slots]."""
        return one_hot(bits_to_int(bits[..., : self.slot_bits]), 2**self.slot_bits)

    def encode(self, bits: Tensor) -> Tensor:
        """Codewords of energy `message_bits`."""
        symbols = (1 - 2 * bits[..., self.slot_bits :]).to(torch.complex64)
        amplitude = (self.message_bits / self.payload_bits) ** 0.5
        return amplitude * (self.slots(bits)[..., None] * symbols[..., None, :]).flatten(-2)


class AlohaReceiver(Receiver):
    """An energy test on each slot, in units of one user's energy."""

    def __init__(self, encoder: AlohaEncoder, users: int, occupied: float, collided: float) -> None:
        super().__init__(encoder.channel_uses, antennas=1)
        self.users, self.slot_bits, self.energy = users, encoder.slot_bits, encoder.message_bits
        self.occupied = Threshold("receiver.occupied", occupied)
        self.collided = Threshold("receiver.collided", collided)

    def unroll(self, y: Tensor, n0: float) -> tuple[Tensor, Gate]:
        """The samples [frames, slots, payload_bits], and whether each slot holds one user."""
        samples = y.real.reshape(len(y), 2**self.slot_bits, -1)
        energy = (samples.square() - n0 / 2).sum(-1) / self.energy
        above, below = self.occupied.above(energy), self.collided.below(energy)
        return samples, Gate(above.hard & below.hard, above.soft * below.soft)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The words of the `users` slots that pass the test best."""
        samples, single = self.unroll(y, n0)
        order = single.soft.argsort(dim=1, descending=True, stable=True)[:, : self.users]
        payload = samples.take_along_dim(order[..., None], 1) < 0
        bits = torch.cat([int_to_bits(order, self.slot_bits), payload.long()], -1)
        return Decoded(bits, single.hard.gather(1, order))


class AlohaLink(Link):
    """Only the link knows what was sent, so the loss is here."""

    encoder: AlohaEncoder
    receiver: AlohaReceiver

    def loss(self, frames: Frames) -> Tensor:
        """Wrong decisions of the soft gate, per user."""
        _, single = self.receiver.unroll(frames.y, frames.n0)
        alone = self.encoder.slots(frames.bits).sum(1) == 1
        return gate_loss(single.soft, alone).sum(1).mean() / self.users


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., AlohaReceiver],
    slot_bits: int,
    payload_bits: int,
) -> Link:
    """What `scheme=aloha` builds."""
    require(not channel.fading and channel.antennas == 1, "aloha needs channel=awgn, 1 antenna")
    encoder = AlohaEncoder(slot_bits, payload_bits)
    return AlohaLink(encoder, channel, receiver(encoder, users), users)
