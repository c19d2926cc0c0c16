"""A link joins encoder, channel and receiver. It is the only place that knows what was sent."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from diffura import seeding
from diffura.bits import same_messages
from diffura.channels import Channel
from diffura.channels.impairments import SPARSE, kurtosis
from diffura.channels.source import FrameSource
from diffura.conventions import noise_variance
from diffura.errors import (
    DiffuraError,
    DiffuraWarning,
    require,
    require_int,
    require_memory,
    require_real,
)
from diffura.inference.parts import accept_loss, front_end_loss
from diffura.kernels import is_stock
from diffura.kernels.gradients import needs_gradient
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
    #: bool [frames, users] under a Poisson load: who sends. The rest is padding, with no gain.
    active: Tensor | None = None

    def only(self, index: int) -> Self:
        """One of the frames, as a batch of its own."""
        own = {
            name: value for name, value in vars(self).items() if isinstance(value, Tensor | tuple)
        }
        return replace(self, **{name: value[index : index + 1] for name, value in own.items()})  # type: ignore[arg-type]


def _joined(batches: Sequence[Frames]) -> Frames:
    """One batch of single frames, padded to the most users."""
    if len(batches) == 1:
        return batches[0]
    tensors: dict[str, Any] = {
        field.name: pad_sequence([t[0] for t in parts], batch_first=True)
        for field in fields(Frames)
        if isinstance((parts := [getattr(batch, field.name) for batch in batches])[0], Tensor)
    }
    return replace(batches[0], seeds=tuple(batch.seeds[0] for batch in batches), **tensors)


class Ratio(NamedTuple):
    """A metric that is reported as sum(numerator) / sum(denominator); both are [frames]."""

    numerator: Tensor
    denominator: Tensor


class Link(nn.Module):
    """One scheme at one user count. A scheme overrides `loss`, and the other hooks as it needs."""

    #: Whether the number of senders is Poisson, with `users` as its mean.
    poisson = False

    def __init__(self, encoder: Encoder, channel: Channel, receiver: Receiver, users: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.channel = channel
        self.receiver = receiver
        self.users = require_int("users", users, 1, MAX_USERS)
        #: A loss of your own, in place of `default_loss`: a module or a function of (link, frames).
        self.objective: Callable[[Link, Frames], Tensor] | None = None
        channel.require_room(users, encoder.channel_uses)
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
    def uses_feedback(self) -> bool:
        """Whether the senders hear the receiver, and may send more. No bound then applies."""
        return False

    @property
    def device(self) -> torch.device:
        """Where the link's tensors are."""
        return self.get_buffer("_anchor").device

    @cached_property
    def revision(self) -> int:
        """1 if release 0.2.0 drew other frames: it clipped sparse ones, or skipped a part."""
        channel, skipped = self.channel, False
        if type(self).stock_signals is not Link.stock_signals:
            own_gains = channel.replaces("draw_gains") and not channel.fading
            skipped = own_gains or channel.replaces("superpose") or not is_stock(self.encoder)
        return int(skipped or channel.replaces("forward") or (channel.backs_off and self._sparse()))

    @torch.no_grad()
    def _sparse(self) -> bool:
        """Whether any of some frames, with the fewest senders that are likely, is nearly sparse."""
        link = self._with_users(max(1, round(self.users - 3 * self.poisson * self.users**0.5)))
        draws = (link._draw(link.channel, (seed,), "evaluate") for seed in range(16))
        return any(kurtosis(link.signals(*draw)).max() > 0.75 * SPARSE for draw in draws)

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
        require_memory(f"a batch of {len(seeds)} frames", 24 * samples, self.device)
        n0 = noise_variance(ebn0_db)
        if self.poisson:
            return _joined([self._poisson_frame(each, n0, stream) for each in seeds])
        # A CPU takes frames singly, so that no rounding depends on the batch. So does `transmit`.
        if self.device.type != "cpu" and not self._replaces("transmit"):
            return self._frames(seeds, n0, stream)
        return _joined([self._frames((each,), n0, stream) for each in seeds])

    def _replaces(self, method: str) -> bool:
        return method in vars(self) or getattr(type(self), method) is not getattr(Link, method)

    def _frames(
        self, seeds: tuple[int, ...], n0: float, stream: str, silent: bool = False
    ) -> Frames:
        channel = self.channel.for_stream(stream)
        bits, gains, senders = self._draw(channel, seeds, stream)
        sources = [FrameSource(seed, stream) for seed in seeds]
        if silent:
            y = channel.carry(0 * self._codewords(bits, senders), gains, n0, sources)
            gains = 0 * gains
        elif channel.carrier_offset or channel.replaces("forward"):
            if self._replaces("signals") or self._replaces("transmit"):
                message = (
                    f"{type(self).__name__}'s signals and transmit are not called: a carrier "
                    "offset, and a channel's own forward, take each user's codeword"
                )
                warnings.warn(message, DiffuraWarning, stacklevel=2)
            y = channel.carry(self._codewords(bits, senders), gains, n0, sources)
        elif len(seeds) == 1:
            y = channel.with_noise(self.transmit(bits, gains, senders, seeds[0]), n0, sources)
        else:
            y = channel.with_noise(self.signals(bits, gains, senders), n0, sources)
        return Frames(y, n0, bits, gains, seeds, senders)

    def _draw(
        self, channel: Channel, seeds: tuple[int, ...], stream: str
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The bits, the gains and the senders of these frames."""
        # Torch keeps 32 bits of a seed. With a generator for each part, two frames of a long run
        # may share their bits or their noise by chance, but not both.
        bits = [self.draw_bits(seeding.generator(seed, "bits")) for seed in seeds]
        gains = [channel.draw_gains(self.users, FrameSource(seed, stream)) for seed in seeds]
        shape = gains[0].shape if isinstance(gains[0], Tensor) else ()
        require(
            len(shape) > 1 and shape[0] == self.users,
            f"{type(channel).__name__}.draw_gains must return a complex tensor of shape "
            f"[{self.users}, {self.antennas}] (users, antennas)",
        )
        named = [self.draw_senders(seeding.generator(seed, "senders")) for seed in seeds]
        known = [each for each in named if each is not None]
        senders = torch.stack(known).to(self.device) if known else None
        return torch.stack(bits).to(self.device), torch.stack(gains).to(self.device), senders

    def _poisson_frame(self, seed: int, n0: float, stream: str) -> Frames:
        mean = torch.tensor(float(self.users), dtype=torch.float64, device="cpu")
        count = int(torch.poisson(mean, seeding.generator(seed, "users")))
        named = self._with_users(max(count, 1)).draw_senders(seeding.generator(seed, "senders"))
        count = count if named is None else min(count, len(named))
        frames = self._with_users(max(count, 1))._frames((seed,), n0, stream, silent=count == 0)
        active = torch.full(frames.bits.shape[:2], count > 0, device=self.device)
        return replace(frames, active=active)

    def _with_users(self, users: int) -> Self:
        """The same encoder, channel and receiver, with exactly this many senders."""
        link = copy.copy(self)
        link.users, link.poisson = users, False
        return link

    def by_load(self, frames: Frames) -> Iterator[tuple[Self, Frames]]:
        """Links and batches with no padding, for `receive`, `measure` and `loss`.

        That is this link and the whole batch, but under a Poisson load each frame alone. A frame
        in which nobody sends keeps one silent user.
        """
        if frames.active is None:
            yield self, frames
            return
        for index, count in enumerate(frames.active.sum(1).clamp_min(1).tolist()):
            own = {
                name: tensor[index : index + 1, :count]
                for name in ("bits", "gains", "senders", "active")
                if (tensor := getattr(frames, name)) is not None
            }
            y, seeds = frames.y[index : index + 1], frames.seeds[index : index + 1]
            yield self._with_users(count), replace(frames, y=y, seeds=seeds, **own)

    def draw_bits(self, source: torch.Generator) -> Tensor:
        """One frame's messages, [users, message_bits]."""
        return seeding.random_bits((self.users, self.message_bits), source)

    def draw_senders(self, source: torch.Generator) -> Tensor | None:
        """Who is active in one frame, int64 [users], for a scheme that names its users."""
        return None

    def _codewords(self, bits: Tensor, senders: Tensor | None) -> Tensor:
        frames, users = bits.shape[:2]
        what = "a frame" if frames == 1 else f"a batch of {frames} frames"
        size = 16 * self.channel_uses * frames * users
        require_memory(f"{what} with {users} users", size, self.device)
        return self.encoder(bits) if senders is None else self.encoder(bits, senders)

    def signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """A batch's noise-free signals, [frames, channel_uses, antennas]."""
        if self.channel.taps == 1 and is_stock(self.channel, self.encoder):
            return self.stock_signals(bits, gains, senders)
        return Link.stock_signals(self, bits, gains, senders)

    def stock_signals(self, bits: Tensor, gains: Tensor, senders: Tensor | None) -> Tensor:
        """`signals` for diffura's own encoder on its own flat channel. A scheme may be cheaper."""
        return self.channel.superpose(self._codewords(bits, senders), gains)

    def transmit(self, bits: Tensor, gains: Tensor, senders: Tensor | None, seed: int) -> Tensor:
        """`signals` for one frame, with its seed: the hook for a sender that draws at random."""
        return self.signals(bits, gains, senders)

    def receive(self, frames: Frames) -> Decoded:
        """Run the receiver. Overridden to give it a feedback link, or to feed a labelled genie."""
        return self.receiver(frames.y, frames.n0)

    def measure(self, frames: Frames, decoded: Decoded) -> dict[str, Ratio]:
        """The scheme's own metrics, beside misses and false alarms."""
        return {}

    def loss(self, frames: Frames) -> Tensor:
        """A scalar that is differentiable in the link's learnable constants."""
        raise DiffuraError(f"{type(self.receiver).__name__} has no training loss")

    def training_gains(self, count: int, seed: int = 0) -> Tensor:
        """The distinct ones of about `count` users' gains, as a gain prior's `start` takes them."""
        channel = self.channel.for_stream("train")
        seeds = (seeding.derive_seed(seed, "site", i) for i in range(-(-count // self.users)))
        gains = torch.cat([channel.draw_gains(self.users, FrameSource(s, "train")) for s in seeds])
        pairs = torch.view_as_real(gains.flatten(1).to(torch.complex64) * channel.taps**0.5)
        return torch.view_as_complex(pairs.unique(dim=0)).to(self.device)

    def gain_prior_loss(self, frames: Frames) -> Tensor | float:
        """The term by which the receiver's gain prior, if any, learns from the true gains."""
        if (prior := getattr(self.receiver, "gain_prior", None)) is None:
            return 0.0
        fit: Tensor = prior.loss(frames.gains.flatten(2) * self.channel.taps**0.5)
        # The silent user of an empty frame has no gain to learn from.
        return fit if frames.active is None else fit * frames.active.all()

    def default_loss(self, frames: Frames) -> Tensor:
        """`loss` under any load, plus the terms that train a front end and an accept test."""
        total = torch.stack([link.loss(part) for link, part in self.by_load(frames)]).mean()
        if needs_gradient(front_end := self.receiver.front_end):
            with torch.no_grad():
                signal = self.signals(frames.bits, frames.gains, frames.senders)
            total = total + front_end_loss(front_end, frames.y, frames.n0, signal)
        if needs_gradient(test := getattr(self.receiver, "accept_test", None)):
            total = total + accept_loss(test, self._frame_decoders(frames))
        return total

    def _frame_decoders(self, frames: Frames) -> Iterator[tuple[Callable[[], Decoded], Tensor]]:
        """For each frame, a function that decodes it, and the messages that were sent."""
        for index in range(len(frames.y)):
            link, frame = next(self.by_load(frames.only(index)))
            yield partial(link.receive, frame), frame.bits[0]

    def training_loss(self, frames: Frames) -> Tensor:
        """What training minimises: `objective(link, frames)` if set, or else `default_loss`."""
        if self.objective is None:
            return self.default_loss(frames)
        loss = self.objective(self, frames)
        require(
            isinstance(loss, Tensor) and loss.numel() == 1 and not loss.is_complex(),
            "a loss of your own must return one real number, as a tensor",
        )
        return loss.reshape(())

    def detected(self, frames: Frames, detected: Any) -> Tensor:
        """Which users of a single frame `Snapshot.detected` covers, bool [users].

        By default that holds the first bits of messages, 0/1 [candidates, n].
        """
        return same_messages(frames.bits[0, :, : detected.shape[-1]], detected).any(-1)
