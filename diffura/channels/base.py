"""What every channel does: weight each user's signal, add them up, add noise."""

import math

import torch
from torch import Tensor, nn

from diffura.errors import require, require_int, require_real
from diffura.seeding import complex_normal

MAX_ANTENNAS = 4096


class Channel(nn.Module):
    """A multiple-access channel whose gains hold for a frame and have unit power per antenna."""

    #: Whether the gains are random, and so unknown to the receiver.
    fading: bool
    #: The length of the impulse response; 1 is a flat channel.
    taps: int = 1

    def __init__(self, antennas: int = 1) -> None:
        super().__init__()
        self.antennas = require_int("channel.antennas", antennas, 1, MAX_ANTENNAS)

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """One frame's gains, on the CPU: complex [users, antennas] for a flat channel."""
        raise NotImplementedError

    def superpose(self, x: Tensor, gains: Tensor) -> Tensor:
        """[frames, users, uses] and [frames, users, antennas] -> [frames, uses, antennas]."""
        return x.mT @ gains.to(x)

    def add_noise(self, signal: Tensor, n0: float, source: torch.Generator) -> Tensor:
        """Add CN(0, n0) to every sample."""
        deviation = math.sqrt(require_real("n0", n0, 0))
        return signal + deviation * complex_normal(tuple(signal.shape), source).to(signal)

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
        return self.add_noise(self.superpose(x, gains), n0, source)
