"""A frequency-selective channel, seen across the subcarriers of one OFDM symbol."""

import math

import torch
from torch import Tensor

from diffura.channels.base import Channel
from diffura.errors import require, require_int
from diffura.seeding import complex_normal

MAX_TAPS = 256


class Multipath(Channel):
    """y = Σ diag(x) F h + noise, for each user's `taps` independent CN(0, 1/taps) gains h."""

    fading = True

    def __init__(self, antennas: int = 1, taps: int = 3) -> None:
        super().__init__(antennas)
        self.taps = require_int("channel.taps", taps, 1, MAX_TAPS)

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """Impulse responses, complex [users, taps, antennas]."""
        return complex_normal((users, self.taps, self.antennas), source) / math.sqrt(self.taps)

    def superpose(self, x: Tensor, gains: Tensor) -> Tensor:
        """[frames, users, uses] and [frames, users, taps, antennas] -> [frames, uses, antennas]."""
        by_tap = super().superpose(x, gains.flatten(2)).unflatten(2, gains.shape[2:])
        return (by_tap * tap_responses(x.shape[-1], self.taps).to(x)[..., None]).sum(2)


def tap_responses(uses: int, taps: int) -> Tensor:
    """Each tap's effect on each sample: the first columns of F, complex CPU [uses, taps]."""
    require(taps <= uses, f"channel.taps must be at most the {uses} channel uses, not {taps}")
    return torch.fft.fft(torch.eye(uses, taps, device="cpu"), dim=0)
