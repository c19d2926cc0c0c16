"""The denoiser of rows whose gains have a learned prior. Shapes are those of `denoisers`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from diffura.inference.amp.denoisers import Array, Denoiser, by_row
from diffura.inference.amp.gain_prior import GainModel, GainPosterior, GainPrior
from diffura.inference.fused import denoisers_kernel
from diffura.inference.power import power
from diffura.kernels import is_stock

#: A `screened` prior sees this many rows for each that is expected to be active, and so many more.
#: The others count as idle within a step. A decision on the rows weighs them all.
ROWS_A_USER, SPARE_ROWS = 4, 256


class PriorDenoiser(Denoiser):
    """An active row is √energy times a draw from `prior`, which may be any `GainModel`.

    Rows and their noise are taken along `antenna_axes()`, onto which `MMVAMP` turns them: there
    the interference of the other rows is uncorrelated too.
    """

    def __init__(self, energy: float, prior: GainModel) -> None:
        super().__init__(energy)
        self.prior = prior

    def antenna_axes(self) -> Tensor | None:
        """Those of the prior."""
        return self.prior.axes()

    def _posterior(self, r: Tensor, noise: Tensor) -> GainPosterior:
        log_ratio, mean, variance = self.prior(r / self.energy**0.5, by_row(noise) / self.energy)
        return GainPosterior(log_ratio, mean * self.energy**0.5, variance * self.energy)

    def evidence(self, r: Tensor, noise: Tensor) -> Tensor:
        """The LLR log p(r | idle)/p(r | active), without the prior: [frames, columns]."""
        return -self.prior.log_ratio(r / self.energy**0.5, by_row(noise) / self.energy)

    def variance(self, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """The posterior variance, [frames, columns, antennas]."""
        log_ratio, mean, variance = self._posterior(r, noise)
        active = (log_ratio - prior).sigmoid()[..., None]
        return active * (variance + (1 - active) * power(mean))

    def given_active(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a row that is known to be active, shaped like r."""
        _, mean, variance = self._posterior(r, noise)
        return mean, variance.expand(r.shape)

    def _denoise(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The Jacobian is the posterior covariance over the noise; an active row's is diagonal."""
        if not self.prior.screened or r.shape[1] <= 2 * SPARE_ROWS:
            return self._denoise_all(r, noise, prior)
        prior = prior.expand(r.shape[:2])
        wanted = ROWS_A_USER * (-prior.detach()).sigmoid().sum(1, keepdim=True) + SPARE_ROWS
        scores = (power(r.detach()) / by_row(noise.detach())).sum(-1) - prior.detach()
        rows = scores.topk(min(int(wanted.max()), r.shape[1])).indices
        beyond = torch.arange(1, rows.shape[1] + 1, device=r.device) > wanted
        places = rows[..., None].expand(-1, -1, r.shape[-1])
        noise = noise if by_row(noise).shape[1] == 1 else noise.expand(r.shape).gather(1, places)
        prior = prior.gather(1, rows).masked_fill(beyond, torch.inf)
        mean, jacobian = self._denoise_all(r.gather(1, places), noise, prior)
        return torch.zeros_like(r).scatter(1, places, mean), jacobian

    def _denoise_all(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        log_ratio, mean, variance = self._posterior(r, noise)
        active = (log_ratio - prior).sigmoid()[..., None]
        doubt = ((1 - active) * mean / by_row(noise)).mH @ (active * mean)
        return active * mean, doubt + torch.diag_embed((active * variance / by_row(noise)).sum(1))


class MixtureDenoiser(PriorDenoiser):
    """The quick form for an unmodified `GainPrior`. Untrained, it is `RayleighDenoiser`."""

    prior: GainPrior

    def __init__(self, energy: float, prior: GainPrior | None = None) -> None:
        super().__init__(energy, GainPrior() if prior is None else prior)

    @property
    def _quick(self) -> bool:
        return type(self.prior) is GainPrior and is_stock(self.prior)

    def _fits(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log p(r | idle), log p(r, component | active), and each component's total variance.

        They are [frames, columns], [frames, columns, components] and
        [frames, 1 or columns, components, antennas].
        """
        energies, noise = power(r), by_row(noise)
        total = self.energy * self.prior.variances(r.shape[-1]) + noise[:, :, None]
        offsets = self.prior.mixture()[0] - (total / noise[:, :, None]).log().sum(-1)
        fits = offsets - _times(energies, total.reciprocal().mT)
        return -(energies / noise).sum(-1), fits, total

    def _moments(self, r: Tensor, noise: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the factor on r; with no `prior`, if it is active."""
        idle, fits, total = self._fits(r, noise)
        shares = fits.softmax(-1)
        kept = _times(shares, self.energy * self.prior.variances(r.shape[-1]) / total)
        lost = by_row(noise)[:, :, None] / total  # 1 - the factor, exact where that is near 1
        spread = (_times(shares, lost.square()) - _times(shares, lost).square()).clamp_min(0)
        if prior is None:
            return kept, spread
        log_odds = (fits.logsumexp(-1) - idle - prior)[..., None]
        active = log_odds.sigmoid()
        return active * kept, active * (spread + (-log_odds).sigmoid() * kept.square())

    def evidence(self, r: Tensor, noise: Tensor) -> Tensor:
        """The LLR log p(r | idle)/p(r | active), without the prior: [frames, columns]."""
        if not self._quick:
            return super().evidence(r, noise)
        if self._fuses(r, noise):
            return self._evidence_by_frame(r, noise)
        idle, fits, _ = self._fits(r, noise)
        return idle - fits.logsumexp(-1)

    def variance(self, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """The posterior variance, [frames, columns, antennas]."""
        if not self._quick:
            return super().variance(r, noise, prior)
        gain, spread = self._moments(r, noise, prior)
        return gain * by_row(noise) + spread * power(r)

    def given_active(self, r: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of a row that is known to be active, shaped like r."""
        if not self._quick:
            return super().given_active(r, noise)
        gain, spread = self._moments(r, noise, None)
        return r * gain, gain * by_row(noise) + spread * power(r)

    def _denoise(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of all antennas rise with the power, so are taken as fully correlated.

        That spares the Jacobian a sum over the components. It is exact on the diagonal, and
        everywhere if the components are equal, or the antennas have equal SNRs.
        """
        if not self._quick:
            return super()._denoise(r, noise, prior)
        gain, spread = self._moments(r, noise, prior)
        doubt = r * spread.clamp_min(1e-14).sqrt()
        return r * gain, (doubt / by_row(noise)).mH @ doubt + torch.diag_embed(gain.sum(1))

    def has_kernel(self, antennas: int) -> bool:
        """For any number of antennas."""
        return self._quick

    def fused(self, r: Array, mean: Array, noise: Array, prior: Array, jacobian: Array) -> None:
        """The kernel."""
        self.bound_kernel(len(noise))(r, mean, noise, prior, jacobian)

    def bound_kernel(self, antennas: int) -> Callable[..., None]:
        """`fused`, with the prior read once."""
        log_weights, variances = self._arrays(antennas)

        def fused(r: Array, mean: Array, noise: Array, prior: Array, jacobian: Array) -> None:
            denoisers_kernel.mixture(r, noise.copy(), prior, log_weights, variances, mean, jacobian)

        return fused

    def fused_evidence(self, r: Array, noise: Array, out: Array) -> None:
        """The kernel."""
        log_weights, variances = self._arrays(len(noise))
        denoisers_kernel.mixture_evidence(r, noise, log_weights, variances, out)

    def _arrays(self, antennas: int) -> list[Array]:
        parts = (self.prior.mixture()[0], self.energy * self.prior.variances(antennas))
        return [np.ascontiguousarray(part.detach().numpy()) for part in parts]


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """[frames, columns, n] times [frames, 1 or columns, n, m] -> [frames, columns, m]."""
    if matrices.shape[1] == 1:
        return rows @ matrices[:, 0]
    return (rows[..., None] * matrices).sum(-2)
