import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from diffura.analysis import achievability_ebn0_db, converse_ebn0_db
from diffura.errors import DiffuraError

# 100 bits, PUPE 0.1 and 8 antennas, as tabulated in GitHub and-kirill/t_error_coded_cs.
PUBLISHED = {1: -8.39, 100: -8.69, 1000: -8.85}


@pytest.mark.parametrize(("users", "published"), PUBLISHED.items())
def test_it_matches_the_published_figures(users, published):
    ours = converse_ebn0_db(users, 100, 0.1, antennas=8, fading=True)
    assert ours == pytest.approx(published, abs=0.005)


@pytest.mark.parametrize(("antennas", "fading"), [(1, False), (3, False), (1, True), (3, True)])
def test_at_the_bound_the_best_test_just_fills_the_list(antennas, fading):
    """A simulated threshold test, on codewords short enough to count its false alarms."""
    users, bits, pupe, trials = 4, 7, 0.1, 400_000
    ebn0_db = converse_ebn0_db(users, bits, pupe, antennas=antennas, fading=fading)
    source = np.random.default_rng(0)
    gain = source.gamma(antennas, size=trials) if fading else antennas
    signal = np.sqrt(bits * gain * 10 ** (ebn0_db / 10))  # after matched filtering, with N0 = 1
    noise = source.normal(scale=0.5**0.5, size=trials)

    def ratio(y):
        return y**2 - (y - signal) ** 2

    listed = np.mean(ratio(noise) > np.quantile(ratio(signal + noise), pupe))
    assert listed == pytest.approx(users / 2**bits, rel=0.04)


def test_adaptive_quadrature_agrees_at_fifty_antennas():
    energy = 100 * 10 ** (converse_ebn0_db(800, 100, antennas=50, fading=True) / 10)

    def mean(tail):
        def term(g):
            density = math.exp(49 * math.log(g) - g - math.lgamma(50))
            return density * math.erfc(tail(energy * g) / math.sqrt(4 * energy * g)) / 2

        return integrate.quad(term, 10, 130, epsabs=0)[0]

    t = optimize.brentq(lambda t: mean(lambda m: m - t) - 0.05, 0, 200)
    assert math.log2(800 / mean(lambda m: t + m)) == pytest.approx(100, abs=0.01)


def test_its_limits():
    assert converse_ebn0_db(25, 100) < achievability_ebn0_db(25, 100, 30000)
    outage_db = 10 * math.log10(math.log(2) / stats.gamma.ppf(0.05, 2))
    assert converse_ebn0_db(1, 10_000, antennas=2, fading=True) == pytest.approx(
        outage_db, abs=0.02
    )
    with pytest.raises(DiffuraError, match="guessing 16 messages"):
        converse_ebn0_db(16, 4)
