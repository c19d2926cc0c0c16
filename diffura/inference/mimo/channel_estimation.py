"""The Gaussian posterior of the users' channels, given what they sent."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.mimo.gains import GainEstimator
from diffura.inference.power import power


class ChannelEstimate(NamedTuple):
    """The antennas share one covariance."""

    mean: Tensor  #: complex [..., users, antennas]
    covariance: Tensor  #: complex [..., users, users]

    @property
    def variance(self) -> Tensor:
        """The error variance of each user's entries, [..., users]."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).real


def estimate_channels(gram: Tensor, matched: Tensor, prior_precision: Tensor) -> ChannelEstimate:
    """LMMSE for y = X h + noise, from Xᴴ X / n0 [..., users, users] and Xᴴ y / n0.

    The prior is independent, with `prior_precision` [..., users]; for a prior mean other than 0,
    add precision times mean to `matched`. The diagonal is loaded by the rounding error of `gram`,
    so that equal columns of X are harmless at any SNR.
    """
    energies = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    loading = 8 * torch.finfo(prior_precision.dtype).eps * energies
    precision = gram.to(torch.complex128) + torch.diag_embed(prior_precision + loading)
    covariance = torch.linalg.inv_ex(precision).inverse
    mean = covariance @ matched.to(covariance)
    return ChannelEstimate(mean.to(matched), covariance.to(matched))


def under_prior(
    estimate: ChannelEstimate, prior_precision: Tensor, gains: GainEstimator
) -> tuple[ChannelEstimate, Tensor]:
    """Swap each user's Gaussian prior for that of `gains`, by a step of expectation propagation.

    Users whose errors are correlated move together, and share the step. Each row of the covariance
    takes its user's new variance. Also returns each user's log-likelihood ratio against none.
    """
    mean, covariance = estimate
    variance = estimate.variance[..., None]
    own = gains.posterior(mean / variance, 1 + 1 / variance - prior_precision[..., None])
    partners = (power(covariance) / variance.mT).sum(-1, keepdim=True)
    mean = mean + covariance @ ((own.mean - mean) / partners)
    return ChannelEstimate(mean, covariance * (own.variance / variance)), own.log_ratio


def supported_users(
    y: Tensor,
    floor: Tensor,
    sent: Tensor,
    valid: Tensor,
    precision: Tensor,
    prior_odds: float,
    prior: GainEstimator | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Drop each frame's least likely user, until all are likelier sent than not, given the others.

    y is complex [frames, uses, antennas], with a noise variance of at least `floor` [frames, 1, 1].
    `sent` is complex [frames, users, uses], and zero where not `valid`. `precision` is that of the
    gains' Gaussian prior, which `prior` refines. Returns the gains, the users that remain, and
    their log-odds of having sent.
    """
    gram, matched = sent.conj() @ sent.mT, sent.conj() @ y
    while True:
        gains = estimate_channels(gram / floor, matched / floor, precision).mean
        noise = power(y - sent.mT @ gains).mean((1, 2), keepdim=True).maximum(floor)
        estimate = estimate_channels(gram / noise, matched / noise, precision)
        price = y.shape[-1] * (estimate.variance * precision).log()
        log_odds = power(estimate.mean).sum(-1) / estimate.variance + price + prior_odds
        if prior is not None:
            estimate, log_ratio = under_prior(estimate, precision, prior)
            log_odds = log_ratio + prior_odds
        least, weakest = torch.where(valid, log_odds, torch.inf).min(1, True)
        if (least > 0).all():
            return estimate.mean, valid, log_odds
        valid = valid & torch.ones_like(valid).scatter(1, weakest, least > 0)
        gram, matched = gram * (valid[..., None] & valid[:, None]), matched * valid[..., None]
