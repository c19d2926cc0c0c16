"""A user's receiver with every kind of state, for the aloha example."""

import torch
from aloha import AlohaReceiver
from torch import nn

from diffura.parameters import Gate


class Net(nn.Module):
    def __init__(self, dropout):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.layers = nn.Sequential(
                nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Dropout(dropout), nn.Linear(4, 1)
            )
        self.turn = nn.Parameter(torch.tensor(0.4 + 0.4j))
        self.frozen = nn.Parameter(torch.tensor(0.01), requires_grad=False)

    def forward(self, y):
        shift = self.layers(y.abs().reshape(-1, 1)).reshape(y.shape)
        return y * self.turn * (1 + self.frozen * shift)


class NetReceiver(AlohaReceiver):
    def __init__(self, encoder, users, occupied, collided, dropout=0.5):
        super().__init__(encoder, users, occupied, collided)
        self.net = Net(dropout)

    def unroll(self, y, n0) -> tuple[torch.Tensor, Gate]:
        return super().unroll(self.net(y), n0)
