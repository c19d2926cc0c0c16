"""ODMA with polar codes as a link: its assembly and its training loss."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.channels import Channel
from diffura.codes.crc import Polynomial
from diffura.codes.polar_frozen import Frozen
from diffura.errors import require
from diffura.parameters import gate_loss
from diffura.schemes.link import Frames, Link
from diffura.schemes.metrics import same_messages
from diffura.schemes.odma_polar.design import Design
from diffura.schemes.odma_polar.encoder import ODMAPolarEncoder
from diffura.schemes.odma_polar.receiver import ODMAPolarReceiver


class ODMAPolarLink(Link):
    """The list decoder has no gradient, so the loss prices what goes in and what comes out."""

    encoder: ODMAPolarEncoder
    receiver: ODMAPolarReceiver

    def loss(self, frames: Frames) -> Tensor:
        """The cross-entropy of a sent bit's LLR, plus softly counted wrong decisions a user."""
        encoder = self.encoder
        patterns, signs = encoder.pattern_of(frames.bits), encoder.symbols(frames.bits).sign()
        left = torch.ones_like(patterns, dtype=torch.bool)
        entropies, counts, prices = [], [], []
        for each in self.receiver.unroll(frames.y, frames.n0):
            waiting = left[each.frames][:, None]  # [going, 1, users]
            senders = encoder.pattern_of(each.bits)[..., None] == patterns[each.frames][:, None]
            senders &= waiting
            alone = each.tried & (senders.sum(2) == 1)
            sent = senders.to(signs.dtype) @ signs[each.frames]
            entropies.append((softplus(-sent * each.llr).mean(2) * alone).sum())
            counts.append(alone.sum())
            right = same_messages(each.bits, frames.bits[each.frames]) & waiting
            prices.append((gate_loss(each.present.soft, right.any(2)) * each.passed).sum())
            cancelled = (right & each.accepted[..., None]).any(1)
            left = left.index_copy(0, each.frames, waiting[:, 0] & ~cancelled)
        entropy, count, price = (torch.stack(part).sum() for part in (entropies, counts, prices))
        return entropy / count.clamp_min(1) + price / max(patterns.numel(), 1)


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., ODMAPolarReceiver],
    message_bits: int = 100,
    channel_uses: int = 15000,
    pattern_bits: int | None = None,
    length: int | None = None,
    crc_bits: int = 16,
    powers_db: Sequence[float] | None = None,
    frozen: Frozen | None = None,
    design_snr_db: float | None = None,
    pattern_seed: int = 0,
    crc_polynomial: Polynomial | None = None,
) -> ODMAPolarLink:
    """Build the link from the keys of `conf/scheme/odma_polar.yaml`."""
    require(
        not channel.fading and channel.taps == 1,
        "scheme=odma_polar estimates no channel gains: use channel=awgn",
    )
    sizes = (message_bits, channel_uses, pattern_bits, length, crc_bits, powers_db)
    design = Design.for_load(users, *sizes)
    encoder = ODMAPolarEncoder(design, frozen, design_snr_db, pattern_seed, crc_polynomial)
    built = receiver(encoder=encoder, users=users, antennas=channel.antennas)
    return ODMAPolarLink(encoder, channel, built, users)
