"""A learned gain on each received sample, against noise that is not Gaussian."""

import torch
from torch import Tensor, nn

from diffura.parameters.bounded import Positive

#: The gain is linear between knots this far apart in log(power / typical power), from `_LOWEST`.
_SPACING, _LOWEST, _KNOTS = 0.5, -1.0, 13


class FrontEnd(nn.Module):
    """Scales each channel use by a function of its power, and n0 by a factor. Both start at 1.

    The power is taken over the frame's geometric mean, which a few impulses hardly move.
    """

    def __init__(self) -> None:
        super().__init__()
        self.curve = Positive("front_end.curve", 1.0, _KNOTS, 1e-3, 1e2)
        self.curve.per_step = False  # its axis runs over the knots
        self.noise = Positive("front_end.noise", 1.0, None, 1e-3, 1e3)

    def forward(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        """Complex [frames, channel_uses, antennas] and its n0 -> the same, cleaned."""
        return self._clean(y), n0 * self.noise.value().item()

    def _clean(self, y: Tensor) -> Tensor:
        level = (torch.view_as_real(y.detach()).square().mean((-2, -1)) + 1e-30).log()
        place = ((level - level.mean(1, keepdim=True) - _LOWEST) / _SPACING).clamp(0, _KNOTS - 1)
        below = place.floor().clamp_max(_KNOTS - 2)
        knots = self.curve.value()
        gain = knots[below.long()].lerp(knots[below.long() + 1], place - below)
        return y * gain[..., None]

    def loss(self, y: Tensor, n0: float, signal: Tensor) -> Tensor:
        """How far the output is from the noise-free `signal` plus the least noise, as it states it.

        The output is split into a multiple of the signal and a distortion (Bussgang). The terms are
        their ratio, and how far the multiple is from 1 and the stated noise from the distortion.
        """
        output, signal = torch.view_as_real(self._clean(y)), torch.view_as_real(signal.to(y))
        multiple = ((output * signal).sum() / signal.square().sum().clamp_min(1e-30)).clamp_min(
            1e-3
        )
        distortion = (2 * (output - multiple * signal).square().mean() / n0).log()
        stated = self.noise.value().log() - distortion.detach()
        return distortion - 2 * multiple.log() + 4 * multiple.log().square() + stated.square()
