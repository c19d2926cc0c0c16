"""The Gaussian posterior of the users' channels, given what they sent."""

from typing import NamedTuple

import torch
from torch import Tensor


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
