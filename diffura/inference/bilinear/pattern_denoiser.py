"""BiG-AMP's denoiser of the sparse factor A, under the contract of `inference.amp.onsager`."""

import math

import torch
from torch import Tensor, nn

from diffura.inference.amp.denoisers import by_row
from diffura.inference.amp.onsager import mean_and_variance
from diffura.inference.bilinear.bigamp import LLR_SCALE, Denoise, pattern_posterior
from diffura.inference.power import power
from diffura.kernels.switch import is_stock

_LEAST_PRECISION = 1e-6  # a term whose symbols have died out has none


class PatternDenoiser(nn.Module):
    """Each of `segments` equal parts of a pattern holds exactly one QPSK symbol."""

    def __init__(self, segments: int) -> None:
        super().__init__()
        self.segments = segments

    def forward(self, r: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and its slope, both shaped like r, complex [terms, rows of Y, 1]."""
        precision = 1 / by_row(noise)[..., 0]
        llr = LLR_SCALE * precision * r[..., 0]
        mean, activity = pattern_posterior(llr, precision + prior, self.segments)
        return mean[..., None], ((activity - power(mean)) * precision)[..., None]


def as_denoise(denoiser: nn.Module | None, segments: int) -> Denoise | None:
    """The module as `BiGAMP` calls it, or None if it is the posterior that BiG-AMP has built in.

    No entry of A has a modulus above 1, so larger means and variances are cut back to that.
    """
    built_in = isinstance(denoiser, PatternDenoiser) and denoiser.segments == segments
    if denoiser is None or (built_in and is_stock(denoiser)):
        return None

    def denoise(llr: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        rows = llr.shape[-1]
        noise = 1 / precision.clamp_min(_LEAST_PRECISION).reshape(-1, rows, 1)
        r = llr.reshape(noise.shape) * (noise / LLR_SCALE)
        prior = torch.full_like(noise[..., 0], math.log(max(rows / segments - 1, 1)))
        mean, variance = mean_and_variance(denoiser, r, noise, prior)
        mean = mean * power(mean).clamp_min(1).rsqrt()
        return mean.reshape(llr.shape), variance.clamp_max(1).reshape(llr.shape)

    return denoise
