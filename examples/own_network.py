"""The network of the notebook "Your own network", for `receiver.front_end=own_network.Net`."""

import torch
from torch import Tensor, nn


class Net(nn.Module):
    """Weighs each sample by what a small network makes of its power."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.log_noise = nn.Parameter(torch.zeros(()))

    def forward(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        """y is complex [frames, channel uses, antennas], and n0 the variance of its noise."""
        power = y.abs().square().mean(-1, keepdim=True)
        level = (power / power.median(1, keepdim=True).values).log1p()
        return 2 * self.layers(level).sigmoid() * y, n0 * self.log_noise.exp()
