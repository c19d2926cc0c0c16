"""What every sparse decoder does about an ill-conditioned dictionary, and its warnings.

Sparse decoders take the interference of the other columns to be white. Along the dictionary's
principal axes it is uncorrelated but of unequal power, so each decoder turns y onto those axes and
weights each by its interference plus noise. Nothing is done for a well-conditioned dictionary.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.codebooks.base import MatrixView
from diffura.codebooks.conditioning import Axes
from diffura.errors import DiffuraWarning
from diffura.inference.power import power

FIT_STEPS = 5
#: The share of columns with a near copy from which users are warned.
MANY_TWINS = 0.02


class Whitened(NamedTuple):
    """A residual z after the filter F. Column k sees aₖᴴ F z / strengthₖ, without bias."""

    residual: Tensor  #: F z, complex [frames, rows, antennas]
    strength: Tensor  #: aₖᴴ F aₖ, [frames, columns], with a mean of 1
    noise: Tensor  #: the variance that a column of strength 1 sees, [frames, antennas]


def axes_for(
    codebook: Codebook,
    active: Tensor | float,
    snr: Tensor | float,
    antennas: int,
    responses: Tensor | None = None,
) -> Axes | None:
    """The axes to decode along, or None if no whitening is needed. Warns where it is not enough.

    About `active` columns were sent, each with `snr` times the noise's energy at an antenna.
    """
    if codebook.twin_share > MANY_TWINS:
        _warn(
            f"about {codebook.twin_share:.0%} of the dictionary's codewords are near copies of "
            "another, and a receiver may confuse them; take a less coherent dictionary"
        )
    if not codebook.ill_conditioned:
        return None
    axes, taps = codebook.principal_axes(responses), 1 if responses is None else responses.shape[1]
    sent = min(max(float(torch.as_tensor(active).detach().max()), 1.0), codebook.columns)
    if cause := _shortfall(axes, sent, float(torch.as_tensor(snr).detach().min()), antennas, taps):
        _warn(
            "the dictionary is ill-conditioned, and users may be lost even after whitening: "
            f"{cause}; take a better-conditioned dictionary, fewer users or a higher Eb/N0"
        )
    return axes


def _shortfall(axes: Axes, sent: float, snr: float, antennas: int, taps: int) -> str | None:
    """Why this dictionary may fail where a random one would not. The bounds are rules of thumb."""
    rows, columns = axes.shares.shape
    level, rank = sent / columns * snr, min(rows, columns)
    usable = float((1 - 1 / (1 + level * axes.powers)).sum())
    at_best = rank * level * columns / (level * columns + rank)  # with equal singular values
    needed = sent * (taps + math.log(columns / sent) / antennas)
    if usable < min(needed, 0.8 * at_best) or usable < min(2 * needed, 0.5 * at_best):
        return f"only about {usable:.0f} of its {rows} dimensions rise above the noise"
    # Energy along an axis that all columns crowd does little to tell them apart.
    distinct = (columns / rank / axes.powers).clamp_max(1) @ axes.shares
    if (distinct < min(10 * math.log(columns) / (snr * antennas), 0.2)).float().mean() > 0.1:
        return "the noise hides what sets many of its codewords apart"
    return None


def whiten(axes: Axes, residual: Tensor, n0: Tensor | float) -> Whitened:
    """Filter by (v A Aᴴ + σ² I)⁻¹, with v and σ² >= n0 fitted to `residual` by likelihood.

    While interference dominates this whitens the dictionary; once it is cancelled, the filter is
    the matched one again and amplifies no noise. n0 is a number, or [frames, 1].
    """
    turned, columns = axes.basis.mH @ residual, axes.shares.shape[1]
    energies = power(turned)
    weights = _fit_weights(axes.powers, energies.detach().mean(-1), n0)
    strength = weights @ axes.shares
    scale = strength.mean(-1, keepdim=True)
    weights = (weights / scale)[..., None]
    noise = (weights.square() * energies * axes.powers[:, None]).sum(1) / columns
    return Whitened(axes.basis @ (weights * turned), strength / scale, noise)


def whitened_problem(
    codebook: Codebook, axes: Axes, y: Tensor, interference: float
) -> tuple[Codebook, Tensor]:
    """A codebook with unit columns, and y, after the fixed filter (`interference` A Aᴴ + I)^(-1/2).

    `interference` is a column's mean energy over the noise. The support of X stays the same.
    """
    weights = 1 / (axes.powers + (axes.powers.mean() * 1e-9).clamp_min(1 / interference))
    filter_ = weights.sqrt()[:, None] * axes.basis.mH
    return MatrixView(filter_ @ codebook.dense() * (weights @ axes.shares).rsqrt()), filter_ @ y


@torch.no_grad()
def _fit_weights(powers: Tensor, energies: Tensor, n0: Tensor | float) -> Tensor:
    """In proportion to 1 / (v · powers + σ²), for the mean `energies` [frames, rows] of a fit."""
    unit = energies.mean(-1, keepdim=True) + n0
    energies, least = energies / unit, (n0 / unit).clamp_min(1e-10)
    interference, noise = torch.ones_like(unit) / powers.mean(), least
    for _ in range(FIT_STEPS):  # multiplicative updates, which keep both positive
        weights = 1 / (interference * powers + noise)
        pulls = weights.square() * energies
        interference = interference * (pulls @ powers / (weights @ powers))[:, None]
        noise = torch.maximum(noise * (pulls.sum(-1) / weights.sum(-1))[:, None], least)
    return 1 / (interference * powers + noise)


def _warn(message: str) -> None:
    warnings.warn(message, DiffuraWarning, stacklevel=1)
