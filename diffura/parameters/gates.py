"""Thresholds that decide hard, and give a soft gate for training."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.parameters.bounded import Positive


class Gate(NamedTuple):
    """The outcome of a test: `hard` is the decision, `soft` a differentiable stand-in in (0, 1)."""

    hard: Tensor
    soft: Tensor


class Threshold(Positive):
    """A positive threshold on a non-negative statistic.

    The soft gate is a step in log(statistic / threshold) of the given `width`. Its tails fall
    as a power, not exponentially, so a threshold that starts far off still feels the statistics.
    """

    def __init__(
        self,
        name: str,
        value: float | Sequence[float],
        steps: int | None = None,
        width: float = 0.1,
    ) -> None:
        super().__init__(name, value, steps)
        self.width = width

    def margin(self, statistic: Tensor, step: int = 0) -> Tensor:
        """log(statistic / threshold), which is positive above the threshold."""
        return statistic.clamp(1e-20, 1e30).log() - self(step).log()

    def above(self, statistic: Tensor, step: int = 0) -> Gate:
        """Test statistic > threshold."""
        threshold = self(step)
        margin = ((statistic.clamp(1e-20, 1e30)).log() - threshold.log()) / self.width
        return Gate(statistic > threshold, 0.5 + 0.5 * margin * torch.rsqrt(1 + margin.square()))

    def below(self, statistic: Tensor, step: int = 0) -> Gate:
        """Test statistic <= threshold."""
        hard, soft = self.above(statistic, step)
        return Gate(~hard, 1 - soft)


def gate_loss(
    soft: Tensor, should_pass: Tensor, wrong_accept: float = 1.0, wrong_reject: float = 1.0
) -> Tensor:
    """The price of each soft decision, given whether passing was right (bool, same shape)."""
    return torch.where(should_pass, wrong_reject * (1 - soft), wrong_accept * soft)
