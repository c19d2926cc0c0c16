"""The gain, the noise and the number of users of a sparse code, by EM around AMP."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import AWGNDenoiser, RayleighDenoiser, prior_llr
from diffura.inference.amp.whitening import whiten
from diffura.inference.power import power

AMP_RUNS = 2
AMP_STEPS = 15
EM_STEPS = 25
PEAKS = 8


class SparseLevels(NamedTuple):
    """What y = A X + noise is made of."""

    amplitude: complex  #: of an active row of X; with fading, its root mean square
    noise: float  #: the variance of a sample
    active: float  #: the mean number of users in a slot


@torch.no_grad()
def sparse_levels(
    codebook: Codebook, y: Tensor, fading: bool, amplitude: complex | None = None
) -> SparseLevels:
    """Fit the levels to y, complex [slots, rows, antennas], holding `amplitude` if it is known.

    AMP measures its own noise, so it needs no n0. Its output is each row of X in Gaussian noise,
    to which a mixture of idle and active rows is fitted; the matched filter gives the first fit.
    """
    if not fading and y.shape[-1] > 1:  # the antennas share their interference as well
        found = sparse_levels(codebook, y.mean(-1, keepdim=True), fading, amplitude)
        return found._replace(noise=found.noise * y.shape[-1])
    amp = MMVAMP(RayleighDenoiser(1.0) if fading else AWGNDenoiser(1.0), AMPSettings(AMP_STEPS))
    amp.to(y.device)
    floor = 1e-6 * float(power(y).mean())
    axes = codebook.principal_axes() if codebook.ill_conditioned else None
    if axes is None:
        observation, spread = codebook.adjoint(y), power(y).mean((1, 2))[:, None].clamp_min(floor)
    else:
        filtered, strength, variance = whiten(axes, y, floor)
        correlation = codebook.adjoint(filtered)  # columns with a common mean all get an offset
        observation = (correlation - correlation.mean(1, keepdim=True)) / strength[..., None]
        spread = variance.mean(1, keepdim=True).clamp_min(floor) / strength
    for _ in range(AMP_RUNS):
        fitted, active = _fit_mixture(observation, spread, fading, amplitude)
        unit, prior = abs(fitted) ** 2, prior_llr(active, codebook.columns)
        state = amp(codebook, y / fitted, floor / unit, prior)
        observation = state.observation * fitted
        spread = state.noise.mean(1, keepdim=True) * unit / state.strength
    interference = amp.posterior(state, prior)[1].sum(1).mean() * unit / codebook.rows
    total = spread.mean()
    if axes is not None:  # the noise shows best along the weaker half of the axes
        weak = slice(codebook.rows // 2 + 1)
        total = power(axes.basis[:, weak].mH @ state.residual).mean() * unit
        interference = interference * axes.powers[weak].mean() / axes.powers.mean()
    noise = max(float(total - interference), 0.1 * float(total))
    fitted, active = _fit_mixture(observation, spread, fading, amplitude)
    return SparseLevels(fitted, noise, active)


def _fit_mixture(
    observation: Tensor, spread: Tensor, fading: bool, known: complex | None
) -> tuple[complex, float]:
    """Amplitude and users a slot, from rows [slots, columns, antennas].

    `spread` is their noise, [slots, 1 or columns].
    """
    _, columns, antennas = observation.shape
    # The mean energy is all that a fading row tells, and the mean all that an unfaded one does.
    rows = power(observation).mean(2).sqrt().to(observation) if fading else observation.mean(2)
    typical_noise = 1 / spread.reciprocal().mean(1, keepdim=True)
    noise, least = spread[..., None], math.sqrt(float(typical_noise.mean()) / antennas)
    trust = typical_noise / spread  # 1, but for a whitened codebook

    def typical(weights: Tensor) -> complex:
        weights = weights * trust
        if fading:
            energy = float((weights * (power(rows) - spread)).sum() / weights.sum())
            return math.sqrt(max(energy, least**2))
        mean = complex((weights * rows).sum() / weights.sum())
        return mean if abs(mean) > least else least

    # The strongest row may be interference, so the start is the one most in phase with the peaks.
    scaled = rows * trust.sqrt()
    peaks = scaled.gather(1, power(scaled).topk(min(PEAKS, columns)).indices).sum()
    start = (scaled * peaks.conj()).real.argmax(1, True)
    weights = torch.zeros_like(rows.real).scatter(1, start, 1)
    denoiser, active = RayleighDenoiser(1.0) if fading else AWGNDenoiser(1.0), math.inf
    for _ in range(EM_STEPS):
        amplitude, before = known or typical(weights), active
        active = -columns * math.log1p(-min(float(weights.mean()), 0.5))
        if abs(active - before) < 0.002 * max(active, 10):
            break
        evidence = denoiser.evidence(rows[..., None] / amplitude, noise / abs(amplitude) ** 2)
        weights = torch.sigmoid(-antennas * evidence - prior_llr(active, columns)) + 1e-12
    return amplitude, active
