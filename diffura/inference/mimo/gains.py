"""What Gaussian evidence says of a user's gains, under Rayleigh fading or any `GainModel`.

Evidence is a field f, complex [..., antennas], and a precision p, [..., 1]. They stand for the
likelihood exp(2 Re hᴴf - p |h|²) of the gains h, as if r = f / p were h plus noise of variance
1 / p. The argument `total` is 1 + p, which is the posterior's precision under Rayleigh fading.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.inference.amp.gain_prior import GainModel, turn
from diffura.inference.amp.onsager import mean_and_variance
from diffura.inference.amp.step import following_means
from diffura.inference.power import power

#: A user of whom nothing is known yet is given this precision, so that r exists.
LEAST_PRECISION = 1e-4
#: A denoiser is told that a user is there by a prior that gives it at least these log-odds.
CERTAIN = 20.0


class Gains(NamedTuple):
    """The posterior of a user's gains, given that the user is there."""

    mean: Tensor  #: complex [..., antennas]
    variance: Tensor  #: [..., 1]: the mean over the antennas
    log_ratio: Tensor  #: [...]: the log-likelihood ratio of a user against none


class GainEstimator:
    """Without a `prior` the gains are CN(0, I). A `denoiser` is one that `amp.onsager` describes.

    It reads the prior's axes once, so make a new one after the prior has changed.
    """

    def __init__(self, prior: GainModel | None = None, denoiser: nn.Module | None = None) -> None:
        self.prior, self.denoiser = prior, denoiser
        self.axes = None if prior is None else prior.axes()

    def posterior(self, field: Tensor, total: Tensor) -> Gains:
        """Under the prior."""
        if self.prior is None:
            mean, variance = self.moments(field, total)
            return Gains(mean, variance, self.log_ratio(mean / variance, 1 / variance))
        log_ratio, mean, variance = self.prior(*self._observed(field, total))
        return self._turned_back(mean, variance, log_ratio)

    def moments(self, field: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of `posterior`, alone."""
        if self.prior is not None:
            return self.posterior(field, total)[:2]
        variance = 1 / total
        return field * variance, variance

    def log_ratio(self, field: Tensor, total: Tensor) -> Tensor:
        """That of `posterior`, alone."""
        if self.prior is None:
            return (inner(field, field) / total - field.shape[-1] * total.log())[..., 0]
        return self.prior.log_ratio(*self._observed(field, total))

    def denoised(self, field: Tensor, total: Tensor) -> Gains:
        """`posterior`, with the denoiser's mean and variance. The odds follow it, as in AMP.

        Each user has a noise of its own, so the denoiser gets each as a frame with one column.
        """
        model = self.posterior(field, total)
        if self.denoiser is None:
            return model
        r, noise = self._observed(field, total)
        r, noise = r.flatten(0, -2)[:, None], noise.expand(r.shape).flatten(0, -2)
        idle = model.log_ratio.detach().clamp_max(0).reshape(-1, 1) - CERTAIN
        moments = mean_and_variance(self.denoiser, r, noise, idle)
        mean, variance = (each.reshape(field.shape) for each in moments)
        own = getattr(self.denoiser, "evidence", None)
        if own is not None and not str(own.__module__).startswith("diffura."):
            return self._turned_back(mean, variance, -own(r, noise).view(field.shape[:-1]))
        llr = following_means(-model.log_ratio, mean, model.mean)
        return self._turned_back(mean, variance, -llr)

    def powers(self, gains: Tensor) -> Tensor:
        """`prior_powers`, under the prior."""
        return prior_powers(self.prior, gains)

    def _observed(self, field: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
        noise = 1 / (total - 1).clamp_min(LEAST_PRECISION)
        return turn(field * noise, self.axes), noise

    def _turned_back(self, mean: Tensor, variance: Tensor, log_ratio: Tensor) -> Gains:
        variance = variance.expand(mean.shape).mean(-1, keepdim=True)
        return Gains(turn(mean, None if self.axes is None else self.axes.mH), variance, log_ratio)


def prior_powers(prior: GainModel | None, gains: Tensor) -> Tensor:
    """The prior power of users with about these gains, [..., antennas] -> [...]."""
    if prior is None:
        return torch.ones_like(gains.real[..., 0])
    return prior.expected_power(power(gains.detach()).mean(-1), gains.shape[-1])


def mean_power(x: Tensor) -> Tensor:
    """Over the antennas: complex [..., antennas] -> [..., 1]."""
    return inner(x, x) / x.shape[-1]


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re aᴴb over the antennas, [..., 1]."""
    a, b = (torch.view_as_real(each.resolve_conj()).flatten(-2) for each in (a, b))
    return (a * b).sum(-1, keepdim=True)
