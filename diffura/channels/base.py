"""What every channel does: weight each user's signal, add them up, add noise."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from diffura.channels import impairments
from diffura.channels.source import FrameSource
from diffura.errors import require, require_int, require_memory, require_real
from diffura.seeding import complex_normal

MAX_ANTENNAS = 4096


class Channel(nn.Module):
    """A multiple-access channel whose gains hold for a frame and have unit power per antenna.

    Each user's carrier is off by up to `carrier_offset` cycles a frame. An impulse raises the noise
    of a channel use by `impulse_db`, with the mean still n0. `adc_bits` is for each of I and Q.

    As it stands, this is Rayleigh fading. A channel of your own overrides any of `draw_gains`,
    `superpose`, `draw_noise`, `sample`, `add_noise` and `forward`, and every scheme calls it.
    """

    #: Whether the gains are random, and so unknown to the receiver. If not, it takes them to be 1.
    fading: bool = True
    #: The length of the impulse response; 1 is a flat channel.
    taps: int = 1

    def __init__(
        self,
        antennas: int = 1,
        carrier_offset: float = 0.0,
        impulse_probability: float = 0.0,
        impulse_db: float = 20.0,
        adc_bits: int | None = None,
    ) -> None:
        super().__init__()
        self.antennas = require_int("channel.antennas", antennas, 1, MAX_ANTENNAS)
        self.carrier_offset = require_real("channel.carrier_offset", carrier_offset, 0, 1e6)
        self.impulse_probability = require_real(
            "channel.impulse_probability", impulse_probability, 0, 1
        )
        self.impulse_db = require_real("channel.impulse_db", impulse_db, 0, 80)
        if adc_bits is not None:
            require_int("channel.adc_bits", adc_bits, 1, impairments.MAX_ADC_BITS)
        self.adc_bits = adc_bits

    @property
    def backs_off(self) -> bool:
        """Whether a converter widens its range for a sparse signal.

        One bit has no range. Under fading, a few bits that span the strongest user lose the others.
        """
        return (self.adc_bits or 0) > (4 if self.fading else 1)

    def replaces(self, method: str) -> bool:
        """Whether a user's class or attribute, or for `forward` a hook, takes a method's place."""
        hooks = (self._forward_pre_hooks, self._forward_hooks, self._backward_hooks)
        if method == "forward" and (any(hooks) or type(self).__call__ is not nn.Module.__call__):
            return True
        owner = getattr(getattr(type(self), method), "__module__", "")
        return method in vars(self) or not owner.startswith("diffura.")

    def bytes_needed(self, users: int, channel_uses: int) -> int:
        """The memory that one frame takes on its way through the channel."""
        return 24 * (users + channel_uses) * self.taps * self.antennas

    def require_room(self, users: int, channel_uses: int) -> None:
        """Refuse a frame that does not fit in memory."""
        sizes = f"{users} users and {channel_uses} channel uses at {self.antennas} antennas"
        require_memory(f"a channel of {sizes}", self.bytes_needed(users, channel_uses))

    def for_stream(self, stream: str) -> "Channel":
        """The channel as a stream of frames such as "train" sees it. Only stored gains differ."""
        return self

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """One frame's gains, on the CPU: complex [users, antennas] for a flat channel."""
        if self.fading:
            return complex_normal((users, self.antennas), source)
        return torch.ones(users, self.antennas, dtype=torch.complex64, device="cpu")

    def draw_offsets(self, users: int, source: torch.Generator) -> Tensor:
        """One frame's carrier offsets in cycles a frame, uniform, on the CPU: [users]."""
        return self.carrier_offset * (2 * torch.rand(users, generator=source, device="cpu") - 1)

    def draw_noise(self, shape: tuple[int, ...], source: torch.Generator) -> Tensor:
        """Noise of unit mean power, on the CPU. An impulse hits all antennas, the last axis."""
        noise = complex_normal(shape, source)
        if self.impulse_probability == 0:
            return noise
        uses = (*shape[:-1], 1)
        return noise * impairments.impulse_envelope(
            uses, self.impulse_probability, self.impulse_db, source
        )

    def superpose(self, x: Tensor, gains: Tensor) -> Tensor:
        """[frames, users, uses] and [frames, users, antennas] -> [frames, uses, antennas]."""
        return x.mT @ gains.to(x)

    def sample(self, signal: Tensor, n0: float, noise: Tensor) -> Tensor:
        """What the converter gives for a signal and a draw of `draw_noise`."""
        y = signal + math.sqrt(require_real("n0", n0, 0)) * noise.to(signal)
        if self.adc_bits is None:
            return y
        return impairments.quantise(y, self.adc_bits, signal, self.backs_off)

    def add_noise(self, signal: Tensor, n0: float, source: torch.Generator) -> Tensor:
        """Add noise of mean power n0 to every sample, and convert."""
        return self.sample(signal, n0, self.draw_noise(tuple(signal.shape), source))

    def forward(self, x: Tensor, n0: float, source: torch.Generator | None = None) -> Tensor:
        """Complex [frames, users, uses] -> y, complex [frames, uses, antennas].

        Gains and noise come from the CPU generator `source`, or else from torch's global one.
        """
        require(
            x.ndim == 3 and x.is_complex() and len(x) > 0,
            f"x must be complex [frames, users, channel_uses], not {x.dtype} {list(x.shape)}",
        )
        frames, users, uses = x.shape
        self.require_room(frames * users, frames * uses)
        if isinstance(source, FrameSource) and source.gains is not None and frames == 1:
            same = source.gains.shape[1] == users  # a user's forward may have added a jammer
            gains = source.gains if same else self.draw_gains(users, source)[None]
            return self.add_noise(self._signal(x, gains, [source]), n0, source.of("noise"))
        source = source or torch.default_generator
        gains = torch.stack([self.draw_gains(users, source) for _ in x])
        if self.carrier_offset:
            x = impairments.rotate(x, torch.stack([self.draw_offsets(users, source) for _ in x]))
        return self.add_noise(self.superpose(x, gains), n0, source)

    def carry(self, x: Tensor, gains: Tensor, n0: float, sources: Sequence[FrameSource]) -> Tensor:
        """`forward` for a link, which has drawn the gains and has a source for each frame."""
        if not self.replaces("forward"):
            return self.with_noise(self._signal(x, gains, sources), n0, sources)
        for source, own in zip(sources, gains.split(1), strict=True):
            source.gains = own
        pairs = zip(x.split(1), sources, strict=True)
        return torch.cat([self(each, n0, source) for each, source in pairs])

    def with_noise(self, signal: Tensor, n0: float, sources: Sequence[FrameSource]) -> Tensor:
        """`add_noise` with a source for each frame."""
        noises = [source.of("noise") for source in sources]
        if self.replaces("add_noise"):
            pairs = zip(signal.split(1), noises, strict=True)
            return torch.cat([self.add_noise(each, n0, source) for each, source in pairs])
        shape = (1, *signal.shape[1:])
        return self.sample(signal, n0, torch.cat([self.draw_noise(shape, each) for each in noises]))

    def _signal(self, x: Tensor, gains: Tensor, sources: Sequence[FrameSource]) -> Tensor:
        if self.carrier_offset and not sources[0].repeat:
            offsets = [self.draw_offsets(x.shape[1], source.of("offsets")) for source in sources]
            x = impairments.rotate(x, torch.stack(offsets))
        return self.superpose(x, gains)
