"""The senders' side of the feedback link, the scheme's metrics, and its training loss."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura import seeding
from diffura.parameters import gate_loss
from diffura.schemes.base import Decoded
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.enhanced import EnhancedReceiver
from diffura.schemes.cs_ldpc.genie import GenieReceiver
from diffura.schemes.cs_ldpc.lists import Unrolled
from diffura.schemes.cs_ldpc.receiver import CsLdpcReceiver
from diffura.schemes.link import Frames, Link, Ratio
from diffura.schemes.metrics import matched_channel_nmse, same_messages

# Prices, in lost messages. A false preamble is cheap, since its parity checks then fail.
FALSE_CANDIDATE = 0.02
NEEDLESS_RETRANSMISSION = 0.01


@dataclass(frozen=True)
class DecodedWithFeedback(Decoded):
    """The lists, and what the senders spent on answering the feedback."""

    rounds: Tensor | None = None  #: int64 [frames]: the retransmission slots
    retransmissions: Tensor | None = None  #: int64 [frames]: the preambles sent in them


class Senders:
    """The users of one frame as a `Feedback` callback: those named slide and send again."""

    def __init__(self, link: "CsLdpcLink", frames: Frames, index: int) -> None:
        self.link, self.n0, self.seed = link, frames.n0, frames.seeds[index]
        self.bits, self.gains = frames.bits[index], frames.gains[index]
        self.rounds = self.retransmissions = 0

    def __call__(self, flagged: Tensor) -> Tensor:
        """The next slot, complex [preamble_length, antennas], after `flagged` was broadcast."""
        encoder, channel = self.link.encoder, self.link.channel
        named = torch.isin(encoder.window(self.bits, self.rounds), flagged)
        self.bits, self.gains = self.bits[named], self.gains[named]
        self.rounds += 1
        self.retransmissions += len(self.bits)
        x = encoder.pilots(encoder.window(self.bits, self.rounds))
        source = seeding.generator(self.seed, "retransmission", self.rounds)
        return channel.add_noise(channel.superpose(x[None], self.gains[None]), self.n0, source)[0]


class CsLdpcLink(Link):
    """A link whose senders answer the paper's receiver; the other receivers have no feedback."""

    encoder: CsLdpcEncoder
    receiver: CsLdpcReceiver | EnhancedReceiver | GenieReceiver

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver, with the senders on its feedback link."""
        if isinstance(self.receiver, GenieReceiver):
            return self.receiver(
                frames.y, frames.n0, self.encoder.window(frames.bits), frames.gains
            )
        if not isinstance(self.receiver, CsLdpcReceiver):
            return super().receive(frames)
        senders = [Senders(self, frames, index) for index in range(len(frames.y))]
        decoded = self.receiver(frames.y, frames.n0, senders)
        spent = frames.bits.new_tensor([(each.rounds, each.retransmissions) for each in senders])
        return DecodedWithFeedback(decoded.bits, decoded.valid, decoded.gains, None, *spent.mT)

    def measure(self, frames: Frames, decoded: Decoded) -> dict[str, Ratio]:
        """The channels' error, the collisions and what they cost."""
        assert decoded.gains is not None
        matches = same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]
        preambles = self.encoder.window(frames.bits)
        collided = (preambles[:, :, None] == preambles[:, None]).sum(-1) > 1
        one = torch.ones_like(preambles[:, 0])
        users, rounds, retransmissions = self.users * one, 0 * one, 0 * one
        if isinstance(decoded, DecodedWithFeedback):
            assert decoded.rounds is not None and decoded.retransmissions is not None
            rounds, retransmissions = decoded.rounds, decoded.retransmissions
        energy = retransmissions * self.encoder.power_split().item()
        return {
            "nmse_db": matched_channel_nmse(decoded.gains, matches, frames.gains),
            "collided": Ratio(collided.sum(-1), users),
            "collided_missed": Ratio((collided & ~matches.any(1)).sum(-1), users),
            "extra_uses": Ratio(rounds * self.encoder.preamble_length, one),
            "extra_energy": Ratio(energy, users),
        }

    def loss(self, frames: Frames) -> Tensor:
        """A smooth count of the errors of the first pass, per user."""
        if isinstance(self.receiver, GenieReceiver):
            return super().loss(frames)
        unrolled = self.receiver.unroll(frames.y, frames.n0)
        losses = [self._frame_loss(*each) for each in zip(unrolled, frames.bits, strict=True)]
        return torch.stack(losses).mean() / self.users

    def _frame_loss(self, unrolled: Unrolled, bits: Tensor) -> Tensor:
        preambles = self.encoder.window(bits)
        senders = torch.bincount(preambles, minlength=len(unrolled.log_odds))
        loss = torch.where(
            senders > 0,
            _surprise(unrolled.log_odds),
            FALSE_CANDIDATE * _surprise(-unrolled.log_odds),
        ).sum()
        alone = (unrolled.preambles[:, None] == preambles) & (senders[preambles] == 1)
        candidate, user = alone.nonzero(as_tuple=True)
        margins = unrolled.posteriors[:, candidate] * (1 - 2 * self.encoder.codewords(bits[user]))
        words = _surprise(margins).sum(-1).log1p() / 4  # [steps, users]
        loss = loss + (words.amin(0) + words.mean(0) / 50).sum()  # the first good step counts
        if unrolled.screening is not None:
            columns, present, collided = unrolled.screening
            loss = loss + gate_loss(present.soft, senders[columns] > 0, FALSE_CANDIDATE).sum()
            prices = gate_loss(collided.soft, senders[columns] > 1, NEEDLESS_RETRANSMISSION)
            loss = loss + prices.sum()
        return loss


def _surprise(margin: Tensor) -> Tensor:
    """The cross-entropy of an LLR with the right sign positive, with tails that never go flat."""
    return softplus(-4 * torch.asinh(margin / 4))
