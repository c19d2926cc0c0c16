"""Channels with one gain for each user and antenna."""

import torch
from torch import Tensor

from diffura.channels.base import Channel
from diffura.seeding import complex_normal


class AWGN(Channel):
    """Every gain is 1."""

    fading = False

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """Ones, [users, antennas]."""
        return torch.ones(users, self.antennas, dtype=torch.complex64, device="cpu")


class Rayleigh(Channel):
    """Independent CN(0, 1) gains that hold for the frame."""

    fading = True

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """Complex [users, antennas]."""
        return complex_normal((users, self.antennas), source)
