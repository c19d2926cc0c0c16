"""A learned gain on each received sample, against noise that is not Gaussian."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from diffura.parameters.bounded import Bounded, Positive

#: The gain is linear between knots this far apart in log(power / typical power), from `_LOWEST`.
_SPACING, _LOWEST, _KNOTS = 0.5, -1.0, 13


class FrontEnd(nn.Module):
    """Scales each channel use by a function of its power, and n0 by a factor. Both start at 1.

    The power is taken over the frame's geometric mean, which a few impulses hardly move. Samples
    that are exactly zero, as in a gap of a recording, stay out of that mean. The gain never rises
    with the power: that would favour crowded samples, and break the receiver's model of them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.gain = Positive("front_end.gain", 1.0, None, 1e-2, 1e2)
        #: The gain at each knot but the first, over that at the knot before.
        self.curve = Bounded("front_end.curve", 1.0, 0.0, 1.0, _KNOTS - 1)
        self.curve.per_step = False  # its axis runs over the knots
        self.noise = Positive("front_end.noise", 1.0, None, 1e-3, 1e3)

    def forward(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        """Complex [frames, channel_uses, antennas] and its n0 -> the same, cleaned.

        Only `loss` trains the curve: the gradient through a receiver would drown it in noise.
        """
        with torch.no_grad():
            gain = self._gain(y)
        return y * gain, n0 * self.noise.value().item()

    def _gain(self, y: Tensor) -> Tensor:
        power = torch.view_as_real(y.detach()).square().mean((-2, -1))
        level, heard = (power + 1e-30).log(), power > 0
        typical = (level * heard).sum(1, keepdim=True) / heard.sum(1, keepdim=True).clamp_min(1)
        place = ((level - typical - _LOWEST) / _SPACING).clamp(0, _KNOTS - 1)
        below = place.floor().clamp_max(_KNOTS - 2)
        knots = self.gain.value() * pad(self.curve.value(), (1, 0), value=1.0).cumprod(0)
        gain = knots[below.long()].lerp(knots[below.long() + 1], place - below)
        return gain[..., None]

    def loss(self, y: Tensor, n0: float, signal: Tensor) -> Tensor:
        """The `distortion_loss` of its output."""
        return distortion_loss(y * self._gain(y), self.noise.value(), n0, signal)


def distortion_loss(output: Tensor, factor: Tensor, n0: float, signal: Tensor) -> Tensor:
    """How far a front end's output is from the noise-free `signal` plus the least noise.

    The output is split into a multiple of the signal and a distortion (Bussgang). The terms are
    their ratio, how far the multiple is from 1, and how far the noise variance that the front end
    states, `factor` times n0, is from the distortion.
    """
    output, signal = torch.view_as_real(output), torch.view_as_real(signal.to(output))
    multiple = ((output * signal).sum() / signal.square().sum().clamp_min(1e-30)).clamp_min(1e-3)
    distortion = (2 * (output - multiple * signal).square().mean() / n0).log()
    stated = factor.log() - distortion.detach()
    return distortion - 2 * multiple.log() + 4 * multiple.log().square() + stated.square()
