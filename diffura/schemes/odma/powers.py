"""A few transmit powers, and the share of the patterns that has each."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from diffura.errors import require, require_real
from diffura.parameters import Positive

MAX_LEVELS = 16
MAX_POWER_DB = 30


class PowerLevels(nn.Module):
    """The constants `power_1`, `share_1`, `power_2`, ... Only their ratios count.

    So any values meet the energy constraint, and `task=tune` can search each as a plain number.
    """

    def __init__(self, powers_db: Sequence[float], shares: Sequence[float] | None = None) -> None:
        super().__init__()
        require(
            isinstance(powers_db, list | tuple) and 1 <= len(powers_db) <= MAX_LEVELS,
            f"powers_db must be a list of 1 to {MAX_LEVELS} numbers, not {powers_db!r}",
        )
        self.count = len(powers_db)
        shares = [1 / self.count] * self.count if shares is None else shares
        require(
            isinstance(shares, list | tuple) and len(shares) == self.count,
            f"shares must be a list with a number for each of {self.count} powers, not {shares!r}",
        )
        for number, (power_db, share) in enumerate(zip(powers_db, shares, strict=True), 1):
            power = 10 ** (require_real("powers_db", power_db, -MAX_POWER_DB, MAX_POWER_DB) / 10)
            self.add_module(f"power_{number}", Positive("powers_db", power, low=9e-4, high=1.1e3))
            self.add_module(f"share_{number}", Positive("shares", share, low=1e-4, high=1e4))

    def forward(self) -> tuple[Tensor, Tensor]:
        """The powers and the shares, each [levels], as `normalised` leaves them."""
        values = torch.stack([part() for part in self.children()])
        return normalised(values[::2], values[1::2])

    def of_rows(self, rows: int) -> tuple[Tensor, Tensor]:
        """The level of each of `rows` equal sets of patterns, and powers of mean 1 over those."""
        powers, shares = self()
        middles = (torch.arange(rows, device=shares.device) + 0.5) / rows
        levels = (middles[:, None] > shares.cumsum(0)[:-1]).sum(1)
        return levels, powers / powers[levels].mean()


def normalised(powers: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Positive [..., levels] -> powers with a mean of 1, under shares that sum to 1."""
    shares = shares / shares.sum(-1, keepdim=True)
    return powers / (powers * shares).sum(-1, keepdim=True), shares
