"""What every channel does: weight each user's signal, add them up, add noise."""

import math

import torch
from torch import Tensor, nn

from diffura.channels import impairments
from diffura.errors import require, require_int, require_real
from diffura.seeding import complex_normal

MAX_ANTENNAS = 4096


class Channel(nn.Module):
    """A multiple-access channel whose gains hold for a frame and have unit power per antenna.

    Each user's carrier is off by up to `carrier_offset` cycles a frame. An impulse raises the noise
    of a channel use by `impulse_db`, with the mean still n0. `adc_bits` is for each of I and Q.
    """

    #: Whether the gains are random, and so unknown to the receiver.
    fading: bool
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

    def for_stream(self, stream: str) -> "Channel":
        """The channel as a stream of frames such as "train" sees it. Only stored gains differ."""
        return self

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """One frame's gains, on the CPU: complex [users, antennas] for a flat channel."""
        raise NotImplementedError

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
        return y if self.adc_bits is None else impairments.quantise(y, self.adc_bits)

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
        source = source or torch.default_generator
        gains = torch.stack([self.draw_gains(x.shape[1], source) for _ in x])
        if self.carrier_offset:
            offsets = torch.stack([self.draw_offsets(x.shape[1], source) for _ in x])
            x = impairments.rotate(x, offsets)
        return self.add_noise(self.superpose(x, gains), n0, source)
