"""A link joins encoder, channel and receiver. It is the only place that knows what was sent."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura import seeding
from diffura.channels import Channel
from diffura.conventions import noise_variance
from diffura.errors import DiffuraError, require_int, require_memory, require_real
from diffura.schemes.base import Decoded, Encoder, Receiver

MAX_USERS = 100_000
MAX_EBN0_DB = 100


@dataclass(frozen=True)
class Frames:
    """A batch of simulated frames. A receiver gets `y` and `n0`, and nothing else."""

    y: Tensor  #: complex [frames, channel_uses, antennas]
    n0: float
    bits: Tensor  #: int64 [frames, users, message_bits]
    gains: Tensor  #: complex [frames, users, antennas] on a flat channel
    seeds: tuple[int, ...]  #: one a frame, for further draws such as a retransmission's noise
    senders: Tensor | None = None  #: int64 [frames, users], if the scheme names its users


class Ratio(NamedTuple):
    """A metric that is reported as sum(numerator) / sum(denominator); both are [frames]."""

    numerator: Tensor
    denominator: Tensor


class Link(nn.Module):
    """One scheme at one user count. A scheme overrides `loss`, and the other hooks as it needs."""

    def __init__(self, encoder: Encoder, channel: Channel, receiver: Receiver, users: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.channel = channel
        self.receiver = receiver
        self.users = require_int("users", users, 1, MAX_USERS)
        self.register_buffer("_anchor", torch.zeros(0, device="cpu"), persistent=False)

    @property
    def message_bits(self) -> int:
        """Bits in a message."""
        return self.encoder.message_bits

    @property
    def channel_uses(self) -> int:
        """Complex samples in a frame, at each antenna."""
        return self.encoder.channel_uses

    @property
    def antennas(self) -> int:
        """Receive antennas."""
        return self.channel.antennas

    @property
    def device(self) -> torch.device:
        """Where the link's tensors are."""
        return self.get_buffer("_anchor").device

    def simulate(
        self, ebn0_db: float, indices: Iterable[int], seed: int = 0, stream: str = "evaluate"
    ) -> Frames:
        """Draw the frames with these indices.

        A frame depends on (seed, stream, users, ebn0_db, index) alone. Training, validation and
        tuning each use a stream of their own, so they never meet the frames of an evaluation.
        """
        ebn0_db = require_real("ebn0_db", ebn0_db, -MAX_EBN0_DB, MAX_EBN0_DB)
        point = (seed, stream, self.users, round(ebn0_db, 6) + 0.0)
        seeds = tuple(seeding.derive_seed(*point, int(index)) for index in indices)
        require_int("the number of frames", len(seeds))
        samples = len(seeds) * self.channel_uses * self.antennas
        require_memory(f"a batch of {len(seeds)} frames", 24 * samples)
        n0 = noise_variance(ebn0_db)
        y, bits, gains, senders = zip(*(self._frame(each, n0) for each in seeds), strict=True)
        named = None if senders[0] is None else torch.cat(senders)
        return Frames(torch.cat(y), n0, torch.cat(bits), torch.cat(gains), seeds, named)

    def _frame(self, seed: int, n0: float) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        # Torch keeps 32 bits of a seed. With a generator for each part, two frames of a long run
        # may share their bits or their noise by chance, but not both.
        bits = self.draw_bits(seeding.generator(seed, "bits"))[None].to(self.device)
        gains = self.channel.draw_gains(self.users, seeding.generator(seed, "gains"))
        gains = gains[None].to(self.device)
        senders = self.draw_senders(seeding.generator(seed, "senders"))
        senders = None if senders is None else senders[None].to(self.device)
        signal = self.transmit(bits, gains, senders, seed)
        y = self.channel.add_noise(signal, n0, seeding.generator(seed, "noise"))
        return y, bits, gains, senders

    def draw_bits(self, source: torch.Generator) -> Tensor:
        """One frame's messages, [users, message_bits]."""
        return seeding.random_bits((self.users, self.message_bits), source)

    def draw_senders(self, source: torch.Generator) -> Tensor | None:
        """Who is active in one frame, int64 [users], for a scheme that names its users."""
        return None

    def transmit(self, bits: Tensor, gains: Tensor, senders: Tensor | None, seed: int) -> Tensor:
        """One frame's noise-free signal, [1, channel_uses, antennas]."""
        require_memory(f"a frame with {self.users} users", 16 * self.channel_uses * self.users)
        x = self.encoder(bits) if senders is None else self.encoder(bits, senders)
        return self.channel.superpose(x, gains)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver. Overridden to give it a feedback link, or to feed a labelled genie."""
        return self.receiver(frames.y, frames.n0)

    def measure(self, frames: Frames, decoded: Decoded) -> dict[str, Ratio]:
        """The scheme's own metrics, beside misses and false alarms."""
        return {}

    def loss(self, frames: Frames) -> Tensor:
        """A scalar that is differentiable in the link's learnable constants."""
        raise DiffuraError(f"{type(self.receiver).__name__} has no training loss")
