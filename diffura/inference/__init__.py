"""Message passing, sparse recovery and clustering. Nothing here knows a scheme.

amp/        Y = A X + noise, where few rows of X are not zero: AMP (`mmv`) and its denoisers
activity/   which columns of A were sent: edge BP, covariance ML, pursuit, subset search
bilinear/   A and X both unknown: BiG-AMP, edge BP, clustering, blind separation
mimo/       several users at several antennas: soft symbols and channel estimates
fused/      the numba kernels of those; the torch code in the other folders is the definition
"""

from typing import TYPE_CHECKING

from diffura.moved import forwarding

if TYPE_CHECKING:
    from diffura.inference.amp import MMVAMP, AMPSettings
    from diffura.inference.amp.denoisers import AWGNDenoiser, Denoiser, RayleighDenoiser, prior_llr
    from diffura.inference.amp.gain_prior import GainModel, GainPosterior
    from diffura.inference.amp.site_prior import SitePrior
else:
    __getattr__ = forwarding(
        __name__,
        MMVAMP="amp",
        AMPSettings="amp",
        AWGNDenoiser="amp.denoisers",
        Denoiser="amp.denoisers",
        GainModel="amp.gain_prior",
        GainPosterior="amp.gain_prior",
        RayleighDenoiser="amp.denoisers",
        SitePrior="amp.site_prior",
        prior_llr="amp.denoisers",
    )

__all__ = [
    "MMVAMP",
    "AMPSettings",
    "AWGNDenoiser",
    "Denoiser",
    "GainModel",
    "GainPosterior",
    "RayleighDenoiser",
    "SitePrior",
    "prior_llr",
]
