"""The link: its measures, and the losses that train the degree distribution."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from diffura.analysis.density_evolution import Degrees, DensityEvolution
from diffura.channels import Channel
from diffura.errors import require, require_choice
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames, Link, Ratio
from diffura.schemes.metrics import nearest_channel_nmse, same_messages, sent_channel_nmse
from diffura.schemes.tanner.base import SlotReceiver
from diffura.schemes.tanner.encoder import TannerEncoder
from diffura.schemes.tanner.enhanced import EnhancedReceiver
from diffura.schemes.tanner.genies import Genie
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.losses import peeling_loss, search_loss
from diffura.schemes.tanner.receiver import PeelingReceiver

DEGREE_LOSSES = ("simulation", "density_evolution")
#: The share of the users that a probe of the simulated loss moves to one degree.
PROBE_SHARE = 0.15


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
        """Right words a slot, and the NMSE over the list (Section V) and over the sent users."""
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
        if degrees.raw.requires_grad:
            simulated = self.degree_loss == "simulation"
            total = total + (self._simulated_loss(frames) if simulated else self._evolved_loss())
        return total

    def _evolved_loss(self) -> Tensor:
        """Minus the asymptotic threshold.

        Any share of degree 1 makes the threshold zero, and its gradient too. So it is taken for
        the other degrees, and counts for their share of the users.
        """
        fractions = self.encoder.graph.degrees.value()
        others = torch.nn.functional.pad(fractions[1:] + 1e-12, (1, 0))
        threshold = DensityEvolution(self.receiver.order).threshold(others / others.sum())
        return -(1 - fractions[0]) * threshold.to(fractions)

    def _simulated_loss(self, frames: Frames) -> Tensor:
        """Missed and false words for each user, with finite differences for its gradient.

        A message picks its degree by a step function, so there is nothing to differentiate. The
        same messages, channels and noise are sent again with more, and with less, of each degree.
        """
        degrees = self.encoder.graph.degrees
        with torch.no_grad():
            noise = frames.y - self._signal(frames)
            centre = degrees.value()
            error = self._error(frames)

            def error_at(fractions: Tensor) -> Tensor:
                with self._degrees_set_to(fractions):
                    return self._error(replace(frames, y=self._signal(frames) + noise))

            slopes = []
            corners = torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
            for corner, share in zip(corners, centre.tolist(), strict=True):
                back = min(PROBE_SHARE, share / max(1 - share, 1e-6))
                more = error_at(centre + PROBE_SHARE * (corner - centre))
                less = error_at(centre - back * (corner - centre)) if back else error
                slopes.append((more - less) / (PROBE_SHARE + back))
        return error + (degrees.value() - centre) @ torch.stack(slopes).to(centre)

    @contextmanager
    def _degrees_set_to(self, fractions: Tensor) -> Iterator[None]:
        raw = self.encoder.graph.degrees.raw
        saved, raw.data = raw.data, fractions
        try:
            yield
        finally:
            raw.data = saved

    def _signal(self, frames: Frames) -> Tensor:
        return self.signals(frames.bits, frames.gains, None)

    def _error(self, frames: Frames) -> Tensor:
        decoded = self.receive(frames)
        right, sent = self.right_words(frames, decoded).sum(), frames.bits.shape[:2].numel()
        return (sent + decoded.valid.sum() - 2 * right) / sent

    def right_words(self, frames: Frames, decoded: Decoded) -> Tensor:
        """How many listed words were sent: int64 [frames]."""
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
