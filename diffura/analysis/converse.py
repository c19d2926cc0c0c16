"""A converse: one user, a known channel, a codeword of unlimited length, and a list of K.

The log-likelihood ratio of a codeword against silence is N(m, 2m) if it was sent and N(-m, 2m) if
not, where m = B Eb/N0 g is its received energy over N0. No test beats a threshold t on that ratio,
and a list of K holds at most K / 2^B of the messages when the user is silent.
"""

import math
from functools import cache

import numpy as np
from scipy import optimize, special

from diffura.channels.base import MAX_ANTENNAS
from diffura.errors import require, require_bool, require_int, require_real

MAX_BITS = 10_000


def converse_ebn0_db(
    users: int, message_bits: int, pupe: float = 0.05, *, antennas: int = 1, fading: bool = False
) -> float:
    """The Eb/N0 in dB below which no scheme reaches this PUPE with a list of at most `users`.

    With a list of any length it bounds misses plus false alarms. `fading` is quasi-static
    Rayleigh fading, independent at each antenna; without it the channel is AWGN.
    """
    log_share = math.log(require_int("users", users))
    log_share -= require_int("message_bits", message_bits, 1, MAX_BITS) * math.log(2)
    pupe = require_real("pupe", pupe, 1e-9, 0.9)
    require_int("antennas", antennas, 1, MAX_ANTENNAS)
    require(
        log_share < math.log(0.99 * (1 - pupe)),
        f"with {message_bits} bits, guessing {users} messages all but reaches a PUPE of {pupe:g}",
    )
    if require_bool("fading", fading):
        return _faded_ebn0_db(log_share, message_bits, pupe, antennas)
    distance = -special.ndtri_exp(log_share) - special.ndtri(pupe)  # √(2m)
    return 10 * math.log10(distance**2 / (2 * message_bits * antennas))


@cache
def _faded_ebn0_db(log_share: float, message_bits: int, pupe: float, antennas: int) -> float:
    gains, log_weights = _gain_grid(antennas, 1e-6 * pupe, 0.2 / math.sqrt(message_bits + antennas))
    weights = np.exp(log_weights)

    def excess(ebn0_db: float) -> float:
        """The logarithm of the share that the best test lists in silence, over K / 2^B."""
        m = message_bits * 10 ** (ebn0_db / 10) * gains
        deviation = np.sqrt(2 * m)
        ends = (np.min(m - 10 * deviation), np.max(m + 10 * deviation))
        t = optimize.brentq(lambda t: weights @ special.ndtr((t - m) / deviation) - pupe, *ends)
        return special.logsumexp(log_weights + special.log_ndtr(-(t + m) / deviation)) - log_share

    # A fade below the gain's quantile is the likeliest way to fail, so the root is near here.
    start = -1.6 - 10 * math.log10(special.gammaincinv(antennas, pupe))
    low = high = start
    while excess(low) < 0:
        low -= 6
    while excess(high) > 0:
        high += 6
    return float(optimize.brentq(excess, low, high, xtol=1e-4))


def _gain_grid(antennas: int, tail: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of g ~ Gamma(antennas, 1), evenly spaced in log g, and the logs of their weights."""
    ends = special.gammaincinv(antennas, tail), special.gammainccinv(antennas, 1e-15)
    logs = np.arange(math.log(ends[0]), math.log(ends[1]), step)
    return np.exp(logs), special.log_softmax(antennas * logs - np.exp(logs))
