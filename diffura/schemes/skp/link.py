"""The SKP link, its training loss, and its assembly from the configuration."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffura.channels import Channel
from diffura.errors import require
from diffura.inference.denoisers import power
from diffura.parameters import gate_loss
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames, Link
from diffura.schemes.metrics import same_messages
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.enhanced import GenieReceiver
from diffura.schemes.skp.layout import choose_layout
from diffura.schemes.skp.trials import TrialReceiver

#: A wrong packet that passes H_thr must still recur before it does harm, so it costs less than a
#: right one that is held back.
WRONG_ACCEPT = 0.1


def nearest_term_miss(estimate: tuple[Tensor, Tensor], truth: tuple[Tensor, Tensor]) -> Tensor:
    """1 - cos² of the angle from each user to the nearest rank-one term, [..., users].

    Both arguments are (patterns, symbols). An angle does not feel the phase ambiguity, and unlike
    a distance it does not reward terms that shrink to hedge, which no hard decision gains from.
    """
    overlap = power((truth[0] @ estimate[0].mH) * (truth[1] @ estimate[1].mH))
    true_energy, energy = (power(a).sum(-1) * power(x).sum(-1) for a, x in (truth, estimate))
    return 1 - (overlap / (energy[..., None, :] + 1e-3)).amax(-1) / true_energy


class SKPLink(Link):
    """Sparse Kronecker-product coding on the Gaussian multiple-access channel."""

    encoder: SKPEncoder
    receiver: TrialReceiver

    def signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """AX as one product, which spares the users' separate codewords."""
        patterns, symbols = self.encoder.factors(bits)
        total = (self.encoder.amplitude * patterns.mT @ symbols).flatten(-2)
        total = torch.nn.functional.pad(total, (0, self.channel_uses - total.shape[-1]))
        return total[..., None].expand(-1, -1, self.antennas)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver. Only the labelled genie is given the sent bits."""
        if isinstance(self.receiver, GenieReceiver):
            return self.receiver(frames.y, frames.n0, frames.bits)
        return super().receive(frames)

    def loss(self, frames: Frames) -> Tensor:
        """How far one trial's terms are from the users, and the price of H_thr's decisions."""
        patterns, symbols, packets = self.receiver.unroll(frames.y, frames.n0)
        miss = nearest_term_miss((patterns, symbols), self.encoder.factors(frames.bits))
        if packets is None:
            return miss.mean()
        right = same_messages(packets.bits, frames.bits).any(-1)
        price = gate_loss(packets.reliable.soft, right, WRONG_ACCEPT) * packets.checked
        return miss.mean() + price.mean()


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., TrialReceiver],
    message_bits: int = 100,
    channel_uses: int = 15000,
    segments: int | None = None,
    segment_length: int | None = None,
    generators: Sequence[int | str] | None = None,
    reference_symbols: int | None = None,
    crc_bits: int | None = None,
) -> Link:
    """The link for `users`. What is None is chosen by `choose_layout`."""
    require(
        not channel.fading and channel.taps == 1,
        "scheme=skp needs channel=awgn; for fading use tanner, cw_gabor or cs_ldpc",
    )
    layout = choose_layout(
        users,
        message_bits,
        channel_uses,
        segments=segments,
        segment_length=segment_length,
        generators=generators,
        reference_symbols=reference_symbols,
        crc_bits=crc_bits,
    )
    encoder = SKPEncoder(layout, message_bits, channel_uses)
    return SKPLink(encoder, channel, receiver(encoder, users, channel.antennas), users)
