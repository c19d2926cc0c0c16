"""Constants that depend on the receiver's state, through a small learned function."""

import math

import numpy as np
import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import require_int
from diffura.parameters.bounded import Learnable

#: A shift saturates here, so that no state, however odd, scales a constant by more than e^8.
LIMIT = 8.0


class Response(Learnable):
    """A function from some statistics to shifts of some constants. Untrained, it gives zero.

    It is a linear map plus one hidden layer. Give it statistics of about unit size, such as
    logarithms of ratios, that mean the same at any load and Eb/N0.

    - A constant that depends on the state is `constant * response.factor(state)`.
    - An accept test on several statistics is `threshold.below(energy / response.factor(others))`.
    """

    def __init__(self, inputs: int, outputs: int = 1, hidden: int = 8) -> None:
        self.inputs = require_int("the inputs of a response", inputs)
        self.outputs = require_int("the outputs of a response", outputs)
        self.hidden = require_int("the hidden units of a response", hidden, 0)
        source = seeding.generator("response", inputs, outputs, hidden)
        first = torch.randn(inputs + 1, hidden, generator=source, device="cpu")
        second = torch.zeros((inputs + hidden + 1) * outputs, device="cpu")
        super().__init__(torch.cat([first.flatten() / math.sqrt(inputs), second]))

    def value(self) -> Tensor:
        """The weights, as one vector."""
        return self.raw.clone()

    def layers(self) -> tuple[Tensor, Tensor]:
        """[inputs + 1, hidden] and [inputs + hidden + 1, outputs]; each last row is a bias."""
        split = (self.inputs + 1) * self.hidden
        first, second = self.raw[:split], self.raw[split:]
        return first.view(self.inputs + 1, self.hidden), second.view(-1, self.outputs)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """`layers` as `responses_kernel.shift` takes them."""
        first, second = self.layers()
        return first.detach().numpy(), second.detach().numpy()

    def shift(self, statistics: Tensor) -> Tensor:
        """[..., inputs] -> [..., outputs], within ±`LIMIT`."""
        first, second = self.layers()
        statistics = statistics.to(first.dtype)
        hidden = _squash(statistics @ first[:-1] + first[-1])
        output = torch.cat([statistics, hidden], -1) @ second[:-1] + second[-1]
        return LIMIT * _squash(output / LIMIT)

    def factor(self, statistics: Tensor) -> Tensor:
        """The exponential of `shift`: exactly 1 until it is trained."""
        return self.shift(statistics).exp()


def _squash(x: Tensor) -> Tensor:
    return x * torch.rsqrt(1 + x.square())
