"""The reliability of a polar code's inputs, by the Gaussian approximation of density evolution.

Each LLR is taken to be normal, with a variance of twice its mean m. A bit node adds two means. A
check node multiplies E tanh(LLR / 2) = 1 - exp(-ψ(m)).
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


def _checked(first: NDArray[np.float64], second: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean LLR of the sum of two bits with these means."""
    log_means, log_psi = _table()
    pair = np.sort([first, second], 0)
    psi, larger = np.exp(np.interp(np.log(pair), log_means, log_psi))
    soft = -np.expm1(-psi)
    weak = -np.log1p(np.minimum(soft, 0.9) * np.expm1(-larger))
    psi = np.where(psi < 1, weak, psi - np.log1p(soft * np.exp(psi - larger)))
    return np.exp(np.interp(np.log(np.maximum(psi, 1e-299)), log_psi, log_means))


def mean_llrs(
    length: int, snr_db: float, copies: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """Each input's mean LLR [length] given the earlier inputs, for BPSK at amplitude² / σ².

    `copies` [length] says how often each coded bit is sent, and is infinite for a known one.
    """
    sent = np.ones(length) if copies is None else copies.clip(1e-200, 1e200)
    means = 2 * 10 ** (snr_db / 10) * sent[None]
    while len(means) < length:
        first, second = np.split(means, 2, 1)
        means = np.stack([_checked(first, second), first + second], 1).reshape(2 * len(means), -1)
    return means[:, 0]


def least_reliable(length: int, count: int, snr_db: float) -> NDArray[np.int64]:
    """The `count` inputs to freeze, in rising order."""
    return np.sort(np.argsort(mean_llrs(length, snr_db), kind="stable")[:count])
