"""The senders' side of the feedback link, the scheme's metrics, and its training loss."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffura.channels import Channel, Rayleigh
from diffura.channels.source import FrameSource
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_degrees import LearnableLdpcCode
from diffura.errors import require, require_real
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.cs_ldpc.design.evolution import Evolution, Transmitter
from diffura.schemes.cs_ldpc.design.shipped import DESIGN_ERRORS
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.enhanced.receiver import EnhancedReceiver
from diffura.schemes.cs_ldpc.genie import GenieReceiver
from diffura.schemes.cs_ldpc.loss import first_pass_loss, passes_loss
from diffura.schemes.cs_ldpc.paper.feedback import BatchFeedback
from diffura.schemes.cs_ldpc.paper.receiver import CsLdpcReceiver
from diffura.schemes.link import Frames, Link, Ratio
from diffura.schemes.metrics import matched_channel_nmse, same_messages


@dataclass(frozen=True)
class DecodedWithFeedback(Decoded):
    """The lists, and what the senders spent on answering the feedback."""

    rounds: Tensor | None = None  #: int64 [frames]: the retransmission slots
    retransmissions: Tensor | None = None  #: int64 [frames]: the preambles sent in them


class Senders(BatchFeedback):
    """The users on the feedback links of a batch: those that are named slide and send again."""

    def __init__(self, link: "CsLdpcLink", frames: Frames) -> None:
        self.link, self.frames = link, frames
        self.sending = torch.ones_like(frames.bits[..., 0], dtype=torch.bool)
        self.retransmissions = torch.zeros_like(frames.bits[:, 0, 0])
        self.rounds = [0] * len(frames.y)
        self.sent_again = torch.zeros_like(self.sending)  #: who answered the first round

    def __call__(self, frames: list[int], flagged: Tensor) -> Tensor:
        """The next slots. The frames of one call have all had the same number of rounds."""
        encoder, channel, drawn = self.link.encoder, self.link.channel, self.frames
        rows, slides = torch.tensor(frames, device=flagged.device), self.rounds[frames[0]] + 1
        bits = drawn.bits[rows]
        named = (encoder.window(bits, slides - 1)[..., None] == flagged[:, None]).any(-1)
        self.sending[rows] = sending = self.sending[rows] & named
        if slides == 1:
            self.sent_again[rows] = sending
        self.retransmissions.index_add_(0, rows, sending.sum(1))
        for frame in frames:
            self.rounds[frame] = slides
        sources = [FrameSource(drawn.seeds[frame], repeat=slides) for frame in frames]
        x = encoder.pilots(encoder.window(bits, slides)) * sending[..., None]
        return channel.carry(x, drawn.gains[rows], drawn.n0, sources)


class CsLdpcLink(Link):
    """A link whose senders answer the paper's receiver; the other receivers have no feedback."""

    encoder: CsLdpcEncoder
    receiver: CsLdpcReceiver | EnhancedReceiver | GenieReceiver

    def __init__(
        self,
        encoder: CsLdpcEncoder,
        channel: Channel,
        receiver: Receiver,
        users: int,
        design_errors: float = DESIGN_ERRORS,
    ) -> None:
        super().__init__(encoder, channel, receiver, users)
        #: The misses plus false alarms at which the code's degrees learn to need the least energy.
        self.design_errors = require_real("scheme.design_errors", design_errors, 1e-4, 0.5)
        if isinstance(encoder.code, LearnableLdpcCode):
            receiver.register_forward_pre_hook(encoder.code.refresh)

    @property
    def uses_feedback(self) -> bool:
        """The paper's receiver asks for retransmissions."""
        return isinstance(self.receiver, CsLdpcReceiver)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver, with the senders on its feedback link."""
        if isinstance(self.receiver, GenieReceiver):
            return self.receiver(
                frames.y, frames.n0, self.encoder.window(frames.bits), frames.gains
            )
        if not isinstance(self.receiver, CsLdpcReceiver):
            return super().receive(frames)
        senders = Senders(self, frames)
        decoded = self.receiver(frames.y, frames.n0, senders)
        spent = (torch.tensor(senders.rounds, device=frames.y.device), senders.retransmissions)
        return DecodedWithFeedback(
            decoded.bits, decoded.valid, decoded.gains, None, *spent, scores=decoded.scores
        )

    def measure(self, frames: Frames, decoded: Decoded) -> dict[str, Ratio]:
        """The channels' error, the collisions and what they cost."""
        assert decoded.gains is not None
        matches = same_messages(decoded.bits, frames.bits) & decoded.valid[..., None]
        preambles = self.encoder.window(frames.bits)
        collided = (preambles[:, :, None] == preambles[:, None]).sum(-1) > 1
        one = torch.ones_like(preambles[:, 0])
        users, rounds, retransmissions = preambles.shape[1] * one, 0 * one, 0 * one
        if isinstance(decoded, DecodedWithFeedback):
            assert decoded.rounds is not None and decoded.retransmissions is not None
            rounds, retransmissions = decoded.rounds, decoded.retransmissions
        energy = retransmissions * self.encoder.power_split().detach().double()
        return {
            "nmse_db": matched_channel_nmse(decoded.gains, matches, frames.gains),
            "collided": Ratio(collided.sum(-1), users),
            "collided_missed": Ratio((collided & ~matches.any(1)).sum(-1), users),
            "extra_uses": Ratio(rounds * self.encoder.preamble_length, one),
            "extra_energy": Ratio(energy, users),
        }

    def training_loss(self, frames: Frames) -> Tensor:
        """Where the code's degrees are trained, the state evolution trains the transmitter."""
        code = self.encoder.code
        if not (isinstance(code, LearnableLdpcCode) and code.degrees.raw.requires_grad):
            return super().training_loss(frames)
        loss = -self.evolution().tolerated_noise(self.transmitter(), self.design_errors)
        own = {id(each) for each in self.encoder.parameters()}
        if any(each.requires_grad and id(each) not in own for each in self.parameters()):
            return loss.to(frames.y.real) + super().training_loss(frames)
        return loss.to(frames.y.real)

    def evolution(self) -> Evolution:
        """The analysis of this link's setting."""
        require(
            isinstance(self.channel, Rayleigh) and not self.channel.replaces("draw_gains"),
            "the analysis behind scheme.code.degrees holds for channel=rayleigh; learn the design "
            "there, and evaluate its weights on this channel",
        )
        encoder = self.encoder
        sizes = (self.message_bits, self.channel_uses, encoder.preamble_bits)
        return Evolution(self.users, self.antennas, *sizes)

    def transmitter(self) -> Transmitter:
        """What the analysis needs of the encoder; a fixed code counts by its columns' weights."""
        encoder, code, split = self.encoder, self.encoder.code, self.encoder.power_split()
        if isinstance(code, LearnableLdpcCode):
            degrees = code.degrees.value()
        else:
            require(isinstance(code, LdpcCode), "the analysis needs an LDPC code; leave code= out")
            assert isinstance(code, LdpcCode)
            weights = code.neighbours.flatten().bincount()[: code.length]
            degrees = weights.clamp_min(1).bincount(minlength=4)[1:] / code.length
        sizes = split.new_tensor([code.length, encoder.preamble_length])
        return Transmitter(degrees, split, *sizes)

    def loss(self, frames: Frames) -> Tensor:
        """A smooth count of the errors per user, and the misfit of a learnable prior."""
        receiver, given = self.receiver, (frames.y, frames.n0)
        if isinstance(receiver, GenieReceiver):
            return super().loss(frames)
        if receiver.loss_passes == 1:
            loss = first_pass_loss(receiver.unroll_batch(*given), self.encoder, frames.bits)
        elif isinstance(receiver, CsLdpcReceiver):
            senders = Senders(self, frames)
            soft = receiver.trace(*given, senders)
            loss = passes_loss(soft, self.encoder, frames, senders.sent_again)
        else:
            loss = passes_loss(receiver.trace(*given), self.encoder, frames)
        if (prior := receiver.detector.gain_prior) is None:
            return loss
        heard = frames.gains.abs().amax() > 0  # a frame with no sender keeps one silent user
        return loss + heard * prior.loss(frames.gains.to(frames.y.dtype))
