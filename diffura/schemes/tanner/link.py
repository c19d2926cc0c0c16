"""The link: its measures, its loss, and which users count as detected."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from diffura.analysis.density_evolution import Degrees
from diffura.channels import Channel
from diffura.errors import require, require_choice
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames, Link, Ratio
from diffura.schemes.metrics import nearest_channel_nmse, same_messages, sent_channel_nmse
from diffura.schemes.tanner.base import SlotReceiver
from diffura.schemes.tanner.design.degrees import evolved_loss, simulated_loss
from diffura.schemes.tanner.encoder import TannerEncoder
from diffura.schemes.tanner.enhanced.loss import search_loss
from diffura.schemes.tanner.enhanced.receiver import EnhancedReceiver
from diffura.schemes.tanner.genies import Genie
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.paper.losses import peeling_loss
from diffura.schemes.tanner.paper.receiver import PeelingReceiver

DEGREE_LOSSES = ("simulation", "density_evolution")
#: A channel estimate has detected a user if its error has at most this share of their energy.
DETECTION_ERROR = 0.25


class TannerLink(Link):
    """Liu and Wang's scheme. `degree_loss` says what trains the degree distribution."""

    encoder: TannerEncoder
    receiver: SlotReceiver

    def __init__(
        self,
        encoder: TannerEncoder,
        channel: Channel,
        receiver: SlotReceiver,
        users: int,
        degree_loss: str = "simulation",
    ) -> None:
        require(channel.taps == 1, "scheme=tanner needs a flat channel: channel=rayleigh or awgn")
        require(receiver.graph is encoder.graph, "encoder and receiver must share one SlotGraph")
        super().__init__(encoder, channel, receiver, users)
        self.degree_loss = require_choice("scheme.degree_loss", degree_loss, DEGREE_LOSSES)

    def stock_signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """The noise-free signals, in time and memory linear in the frames' size."""
        return self.encoder.superpose(bits, gains)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver; only a genie is shown the frames."""
        if isinstance(self.receiver, Genie):
            return self.receiver(frames.y, frames.n0, frames)
        return super().receive(frames)

    def measure(self, frames: Frames, decoded: Decoded) -> dict[str, Ratio]:
        """Right messages a slot, and the NMSE over the list (Section V) and over the sent users."""
        right = self.right_words(frames, decoded)
        measures = {"throughput": Ratio(right, torch.full_like(right, self.encoder.graph.slots))}
        if decoded.gains is not None and not isinstance(self.receiver, Genie):
            channels = decoded.gains, decoded.valid, frames.gains
            measures["nmse_db"] = nearest_channel_nmse(*channels)
            measures["nmse_sent_db"] = sent_channel_nmse(*channels)
        return measures

    def loss(self, frames: Frames) -> Tensor:
        """The receiver's loss and that of the degrees, each only if there is something to train."""
        degrees, receiver = self.encoder.graph.degrees, self.receiver
        total = frames.y.real.new_zeros(())
        if any(p.requires_grad and p is not degrees.raw for p in receiver.parameters()):
            if isinstance(receiver, PeelingReceiver):
                total = peeling_loss(receiver, frames)
            elif isinstance(receiver, EnhancedReceiver):
                total = search_loss(receiver, frames)
            else:
                return super().loss(frames)
        if not degrees.raw.requires_grad:
            return total
        if self.degree_loss == "density_evolution":
            return total + evolved_loss(degrees, receiver.order)
        with torch.no_grad():
            noise = frames.y - self.signals(frames.bits, frames.gains, None)

        def error_again() -> Tensor:
            signal = self.signals(frames.bits, frames.gains, None)
            return self._error(replace(frames, y=signal + noise))

        return total + simulated_loss(degrees, self._error(frames), error_again)

    def detected(self, frames: Frames, detected: tuple[Tensor, Tensor]) -> Tensor:
        """The users whose channel, up to its sign, was estimated in one of their own slots.

        `detected` holds slots [estimates], and complex channels [estimates, antennas].
        """
        (slots, estimates), gains = detected, frames.gains[0]
        patterns = self.encoder.graph.slot_map(gains.device).patterns(frames.bits[0])
        own = (patterns[..., None] == slots).any(1) & (slots >= 0)
        energy, overlap = gains.abs().square().sum(1, True), (gains @ estimates.to(gains).mH).real
        error = energy + estimates.abs().square().sum(1) - 2 * overlap.abs()
        return (own & (error <= DETECTION_ERROR * energy)).any(1)

    def _error(self, frames: Frames) -> Tensor:
        """Missed and false messages for each user."""
        decoded = self.receive(frames)
        right, sent = self.right_words(frames, decoded).sum(), frames.bits.shape[:2].numel()
        return (sent + decoded.valid.sum() - 2 * right) / sent

    def right_words(self, frames: Frames, decoded: Decoded) -> Tensor:
        """How many listed messages were sent: int64 [frames]."""
        return (same_messages(decoded.bits, frames.bits).any(-1) & decoded.valid).sum(-1)


def assemble(
    *,
    users: int,
    channel: Channel,
    receiver: Callable[..., SlotReceiver],
    message_bits: int,
    slots: int,
    degrees: Degrees,
    degree_loss: str,
) -> TannerLink:
    """Build the link from the keys of conf/scheme/tanner.yaml."""
    graph = SlotGraph(message_bits, slots, degrees)
    built = receiver(graph=graph, antennas=channel.antennas, users=users)
    return TannerLink(TannerEncoder(graph), channel, built, users, degree_loss)
