import math

import numpy as np
import pytest
from scipy import stats

from diffura.analysis import achievability, achievability_ebn0_db
from diffura.errors import DiffuraError

# Theorem 1 without p0, as tabulated in GitHub and-kirill/t_error_coded_cs (ach_mac_raw.txt).
PUBLISHED = {25: 0.189, 50: 0.268, 100: 0.345, 200: 0.686, 300: 1.656}


@pytest.mark.parametrize(("users", "published"), PUBLISHED.items())
def test_without_p0_it_matches_the_published_curve(users, published):
    ours = achievability_ebn0_db(users, 100, 30000, 0.05, include_p0=False)
    assert ours == pytest.approx(published, abs=0.02)


def test_the_full_bound_is_the_best_split_of_the_error_budget():
    users, uses = 20, 2000
    left = 0.05 - math.comb(users, 2) / 2**16
    splits = [
        achievability_ebn0_db(users, 16, uses, left * (1 - share), include_p0=False)
        + 10 * math.log10(stats.chi2.isf(left * share / users, uses) / uses)
        for share in (0.02, 0.04, 0.07, 0.1, 0.15, 0.25)
    ]
    assert min(splits) - 0.005 < achievability_ebn0_db(users, 16, uses, 0.05) < min(splits) + 0.001


@pytest.mark.parametrize(("uses", "power"), [(60, 1.5), (1000, 0.06)])
def test_q1_matches_a_simulation_of_the_information_density(uses, power):
    source, users, bits = np.random.default_rng(0), 3, 24
    z = source.standard_normal((4000, 1, uses), dtype=np.float32)
    c = power**0.5 * source.standard_normal((4000, users, uses), dtype=np.float32)
    density = (uses * math.log1p(power) + ((c + z) ** 2).sum(2) / (1 + power) - (z**2).sum(2)) / 2
    least = np.sort(density.min(1))
    simulated = (np.arange(4000) / 4000 + users * 2.0**bits * np.exp(-least)).min()
    ours = achievability._one_error(achievability._System(users, bits, uses), power)
    assert ours == pytest.approx(simulated, abs=0.025)


def test_more_users_or_fewer_errors_cost_energy():
    base = achievability_ebn0_db(10, 36, 1500, 0.05)
    assert achievability_ebn0_db(40, 36, 1500, 0.05) > base
    assert achievability_ebn0_db(10, 36, 1500, 1e-4) > base


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 100, 30000, 0.05), "users"),
        ((10, 100, 30000, 0), "pupe"),
        ((100, 12, 30000, 0.05), "equal messages"),
        ((100, 100, 200, 0.05), "below 100 dB"),
    ],
)
def test_impossible_requests_name_the_cause(arguments, cause):
    with pytest.raises(DiffuraError, match=cause):
        achievability_ebn0_db(*arguments)
