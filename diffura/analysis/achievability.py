"""Polyanskiy's random-coding bound for the Gaussian multiple-access channel (ISIT 2017, Theorem 1).

    PUPE <= p0 + Σ_t (t / K) min(p_t, q_t)

`power` is the theorem's P': the variance of a codeword's real sample, where the noise has 1.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from diffura.errors import require, require_bool, require_int, require_real

MAX_USERS = 10_000
_SEARCH_DB = (-20.0, 100.0)


class _System(NamedTuple):
    users: int
    message_bits: int
    uses: int

    def power(self, ebn0_db: float) -> float:
        return 2 * self.message_bits / self.uses * 10 ** (ebn0_db / 10)


def achievability_ebn0_db(
    users: int,
    message_bits: int,
    real_channel_uses: int,
    pupe: float = 0.05,
    *,
    include_p0: bool = True,
) -> float:
    """An Eb/N0 in dB at which some code reaches this PUPE on the AWGN channel.

    `include_p0=False` leaves out the price of equal messages and of codewords above the power
    limit, as many published curves do; the result is then slightly lower, and not a strict bound.
    """
    system = _System(
        require_int("users", users, 1, MAX_USERS),
        require_int("message_bits", message_bits, 1, 10**6),
        require_int("real_channel_uses", real_channel_uses, 2, 10**9),
    )
    budget = require_real("pupe", pupe, 1e-12, 0.9)
    require(
        message_bits >= math.log2(2 * users), f"{message_bits} bits are too few for {users} users"
    )
    if not require_bool("include_p0", include_p0):
        return _lowest_ebn0_db(system, budget)
    collisions = math.comb(users, 2) * 2.0**-message_bits
    require(
        collisions < budget,
        f"the bound cannot reach a PUPE of {pupe:g}: with {users} users and {message_bits} bits, "
        f"its term for equal messages alone is {collisions:.3g}",
    )
    return _with_clipping(system, budget - collisions)


@cache
def _lowest_ebn0_db(system: _System, budget: float) -> float:
    """Where the sum over t meets the budget."""

    def excess(ebn0_db: float) -> float:
        return math.log(max(_decoding_error(system, system.power(ebn0_db)), 1e-300) / budget)

    low, high = _SEARCH_DB
    require(excess(high) < 0, f"the bound does not reach a PUPE of {budget:g} below {high:g} dB")
    require(excess(low) > 0, f"guessing alone reaches a PUPE of {budget:g} with so few bits")
    return float(optimize.brentq(excess, low, high, xtol=1e-4))


@cache
def _with_clipping(system: _System, budget: float) -> float:
    """The lowest power limit P: what decoding leaves of the budget goes to K P[‖c‖² > nP]."""

    def limit_db(ebn0_db: float) -> float:
        left = max(budget - _decoding_error(system, system.power(ebn0_db)), 1e-300)
        headroom = stats.chi2.isf(left / system.users, system.uses) / system.uses
        return ebn0_db + 10 * math.log10(max(headroom, 1))  # the theorem needs P' <= P

    start = _lowest_ebn0_db(system, budget)
    bounds = (start, limit_db(start + 0.1) + 1e-3)
    return float(optimize.minimize_scalar(limit_db, bounds=bounds, options={"xatol": 1e-3}).fun)


def _decoding_error(system: _System, power: float) -> float:
    """The sum over t, the number of wrong messages. As in the paper, q_t serves for t = 1 only."""
    wrong = np.arange(1, system.users + 1)
    probability = np.exp(-np.maximum(_gallager_exponents(system, power), 0))
    probability[0] = min(probability[0], _one_error(system, power))
    return float(wrong @ probability) / system.users


def _gallager_exponents(system: _System, power: float) -> np.ndarray:
    """n E(t) for t = 1..K, the best over ρ and ρ1 on a grid that closes in on its best point."""
    users, message_bits, uses = system
    t = np.arange(1.0, users + 1)[:, None]
    false_sets = t * message_bits * math.log(2) - special.gammaln(t + 1)  # n t R1
    missed_sets = -math.log(users + 1) - special.betaln(t + 1, users - t + 1)  # n R2
    total = power * t
    offsets = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, 7)] * 2)).reshape(2, 1, -1)
    centres = np.full((2, users, 1), 0.5)
    for zoom in range(10):
        points = np.clip(centres + offsets / 2**zoom, 1e-2, 1)
        rho, rho1 = points**3  # small values need the finer steps
        both = 1 + rho * rho1
        root = np.sqrt((total - 1) ** 2 + 4 * total * both / (1 + rho))  # √D
        lam = (total - 1 + root) / (4 * both * total)
        mu = rho * lam / (1 + 2 * total * lam)
        a = rho / 2 * np.log1p(2 * total * lam) + np.log1p(2 * total * mu) / 2
        b = rho * lam - mu / (1 + 2 * total * mu)
        e0 = rho1 * a + np.log(np.maximum(1 - 2 * b * rho1, 1e-300)) / 2
        exponents = uses * e0 - rho * rho1 * false_sets - rho1 * missed_sets
        centres = np.take_along_axis(points, exponents.argmax(1)[None, :, None], 2)
    return exponents.max(1)


def _one_error(system: _System, power: float) -> float:
    """q_1 = min over γ of P[I_1 <= γ] + K 2^B exp(-γ), with I_1 the least information density.

    Given the noise z, the K densities are independent and ‖c + z‖² is noncentral chi-square.
    """
    users, message_bits, uses = system
    nodes, weights = special.roots_hermitenorm(24)
    tail = special.ndtr(-np.abs(nodes))
    noise = np.where(nodes < 0, special.chdtri(uses, 1 - tail), special.chdtri(uses, tail))  # ‖z‖²
    rivals = message_bits * math.log(2) + math.log(users)

    def bound(margin: float) -> float:
        distance = (1 + power) * (2 * (rivals + margin) - uses * math.log1p(power) + noise)
        below = _noncentral_cdf(np.maximum(distance, 0) / power, uses, noise / power)
        any_below = -special.expm1(special.xlog1py(users, -below))
        return math.log(weights @ any_below / weights.sum() + math.exp(-margin))

    return math.exp(optimize.minimize_scalar(bound, bounds=(0, 60), options={"xatol": 0.01}).fun)


def _noncentral_cdf(x: np.ndarray, degrees: int, shift: np.ndarray) -> np.ndarray:
    """The noncentral chi-square CDF. Its series grows slow just where Sankaran's form is sharp."""
    if shift.mean() < 1e4:
        return special.chndtr(x, degrees, shift)
    mean, half_variance = degrees + shift, degrees + 2 * shift
    h = 1 - 2 / 3 * mean * (degrees + 3 * shift) / half_variance**2
    p, m = half_variance / mean**2, (h - 1) * (1 - 3 * h)
    centre = 1 + h * p * (h - 1 - (2 - h) * m * p / 2)
    return special.ndtr(((x / mean) ** h - centre) / (h * np.sqrt(2 * p) * (1 + m * p / 2)))
