"""An uplink cell without power control: shadowing, a line of sight, and a linear array."""

import math

import torch
from torch import Tensor

from diffura.channels.base import Channel
from diffura.errors import require_real
from diffura.seeding import complex_normal

_PATHS = 32  # that make up a user's scattered part


class Cell(Channel):
    """Rayleigh or Rician fading under log-normal shadowing, with unit mean power.

    Users lie uniformly in a sector before a half-wavelength linear array. `rician_k` is the power
    of the line of sight over that of the rest. With `angular_spread_deg`, the rest arrives from
    Gaussian angles around the user; without, it is independent at each antenna.
    """

    fading = True

    def __init__(
        self,
        antennas: int = 1,
        carrier_offset: float = 0.0,
        impulse_probability: float = 0.0,
        impulse_db: float = 20.0,
        adc_bits: int | None = None,
        shadowing_db: float = 6.0,
        rician_k: float = 0.0,
        angular_spread_deg: float | None = None,
        sector_deg: float = 120.0,
    ) -> None:
        super().__init__(antennas, carrier_offset, impulse_probability, impulse_db, adc_bits)
        self.shadowing_db = require_real("channel.shadowing_db", shadowing_db, 0, 20)
        self.rician_k = require_real("channel.rician_k", rician_k, 0)
        if angular_spread_deg is not None:
            require_real("channel.angular_spread_deg", angular_spread_deg, 0, 180)
        self.angular_spread_deg = angular_spread_deg
        self.sector_deg = require_real("channel.sector_deg", sector_deg, 0, 180)

    def bytes_needed(self, users: int, channel_uses: int) -> int:
        """With an angular spread, each path has its own response at the array."""
        paths = 2 if self.angular_spread_deg is None else 2 + _PATHS
        return super().bytes_needed(paths * users, channel_uses)

    def draw_gains(self, users: int, source: torch.Generator) -> Tensor:
        """Complex [users, antennas]."""
        self.require_room(users, 0)
        scattered = complex_normal((users, self.antennas), source)
        spread = self.shadowing_db * math.log(10) / 10  # of the power's logarithm
        log_power = spread * torch.randn(users, 1, generator=source, device="cpu") - spread**2 / 2
        position, phase = torch.rand(2, users, 1, generator=source, device="cpu")
        direction = self.sector_deg * (position - 0.5)
        if self.angular_spread_deg is not None:
            deviations = torch.randn(users, _PATHS, generator=source, device="cpu")
            responses = self._steering(direction + self.angular_spread_deg * deviations)
            weights = complex_normal((users, _PATHS, 1), source) / math.sqrt(_PATHS)
            scattered = (weights * responses).sum(1)
        direct = self._steering(direction)[:, 0] * torch.exp(2j * math.pi * phase)
        fading = (scattered + math.sqrt(self.rician_k) * direct) / math.sqrt(1 + self.rician_k)
        return (log_power / 2).exp() * fading

    def _steering(self, degrees: Tensor) -> Tensor:
        """The array's response to these angles from broadside, complex [..., antennas]."""
        elements = torch.arange(self.antennas, device="cpu")
        return torch.exp(1j * math.pi * degrees.deg2rad().sin()[..., None] * elements)
