"""The gain, the noise and the number of users of a sparse code, by EM around AMP."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.denoisers import AWGNDenoiser, RayleighDenoiser, power, prior_llr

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
    amp = MMVAMP(RayleighDenoiser(1.0) if fading else AWGNDenoiser(1.0), AMPSettings(AMP_STEPS))
    amp.to(y.device)
    floor = 1e-6 * float(power(y).mean())
    observation, spread = codebook.adjoint(y), power(y).mean((1, 2)).clamp_min(floor)
    for _ in range(AMP_RUNS):
        fitted, active = _fit_mixture(observation, spread, fading, amplitude)
        unit, prior = abs(fitted) ** 2, prior_llr(active, codebook.columns)
        state = amp(codebook, y / fitted, floor / unit, prior)
        observation, spread = state.observation * fitted, state.noise.mean(1) * unit
    interference = amp.posterior(state, prior)[1].sum(1).mean() * unit / codebook.rows
    noise = max(float(spread.mean() - interference), 0.1 * float(spread.mean()))
    fitted, active = _fit_mixture(observation, spread, fading, amplitude)
    return SparseLevels(fitted, noise, active)


def _fit_mixture(
    observation: Tensor, spread: Tensor, fading: bool, known: complex | None
) -> tuple[complex, float]:
    """Amplitude and users a slot, from rows [slots, columns, antennas] and noise [slots]."""
    _, columns, antennas = observation.shape
    # The mean energy is all that a fading row tells, and the mean all that an unfaded one does.
    rows = power(observation).mean(2).sqrt().to(observation) if fading else observation.mean(2)
    noise, least = spread[:, None], math.sqrt(float(spread.mean()) / antennas)

    def typical(weights: Tensor) -> complex:
        if fading:
            energy = float((weights * (power(rows) - noise)).sum() / weights.sum())
            return math.sqrt(max(energy, least**2))
        mean = complex((weights * rows).sum() / weights.sum())
        return mean if abs(mean) > least else least

    # The strongest row may be interference, so the start is the one most in phase with the peaks.
    peaks = rows.gather(1, power(rows).topk(min(PEAKS, columns)).indices).sum()
    weights = torch.zeros_like(rows.real).scatter(1, (rows * peaks.conj()).real.argmax(1, True), 1)
    denoiser, active = RayleighDenoiser(1.0) if fading else AWGNDenoiser(1.0), math.inf
    for _ in range(EM_STEPS):
        amplitude, before = known or typical(weights), active
        active = -columns * math.log1p(-min(float(weights.mean()), 0.5))
        if abs(active - before) < 0.002 * max(active, 10):
            break
        evidence = denoiser.evidence(rows[..., None] / amplitude, noise / abs(amplitude) ** 2)
        weights = torch.sigmoid(-antennas * evidence - prior_llr(active, columns)) + 1e-12
    return amplitude, active
