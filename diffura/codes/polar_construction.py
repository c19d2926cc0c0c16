"""The reliability of a polar code's inputs, by the Gaussian approximation of density evolution.

Each LLR is taken to be normal, with a variance of twice its mean m. A bit node adds two means. A
check node squares E tanh(LLR / 2) = 1 - exp(-ψ(m)).
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

_LOG_LIMIT = 690.0  # of a double


@cache
def _table() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """log m and log ψ(m). ψ = m / 4 - log E sech(u / 2), where u is N(0, 2m)."""
    means = np.geomspace(1e-6, 1e7, 600)
    reach = np.minimum(10 * np.sqrt(2 * means), 60)
    u = reach[:, None] * np.linspace(-1, 1, 201)
    density = np.exp(-(u**2) / (4 * means[:, None])) / np.sqrt(4 * np.pi * means[:, None])
    psi = means / 4 - np.log((density / np.cosh(u / 2)).sum(1) * reach / 100)
    ends = (-_LOG_LIMIT - np.log(2), _LOG_LIMIT - np.log(4))  # ψ runs from m / 2 to m / 4
    return np.r_[-_LOG_LIMIT, np.log(means), _LOG_LIMIT], np.r_[ends[0], np.log(psi), ends[1]]


def _checked(means: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean LLR of the sum of two bits that each have this mean."""
    log_means, log_psi = _table()
    psi = np.exp(np.interp(np.log(means), log_means, log_psi))
    soft = -np.expm1(-psi)
    psi = np.where(psi < 1, -np.log1p(-(np.minimum(soft, 0.9) ** 2)), psi - np.log1p(soft))
    return np.exp(np.interp(np.log(np.maximum(psi, 1e-299)), log_psi, log_means))


def mean_llrs(length: int, snr_db: float) -> NDArray[np.float64]:
    """Each input's mean LLR [length] given the earlier inputs, for BPSK at amplitude² / σ²."""
    means = np.array([2 * 10 ** (snr_db / 10)])
    while len(means) < length:
        means = np.stack([_checked(means), 2 * means], 1).ravel()
    return means


def least_reliable(length: int, count: int, snr_db: float) -> NDArray[np.int64]:
    """The `count` inputs to freeze, in rising order."""
    return np.sort(np.argsort(mean_llrs(length, snr_db), kind="stable")[:count])
