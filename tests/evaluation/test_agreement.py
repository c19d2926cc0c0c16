from collections import Counter

import numpy as np
import pytest
from scipy import stats

from diffura.evaluation.agreement import agreement


def test_frames_that_fail_whole_give_fishers_exact_test():
    exact = stats.fisher_exact([[3, 37], [9, 21]], alternative="less").pvalue
    found = [agreement({0: 37, k: 3}, {0: 21, k: 9}, 1e-3) for k in (1, 50)]
    assert found[0] == found[1] == pytest.approx(2 * exact, rel=0.4)


def test_equal_rates_are_seldom_told_apart_though_users_fail_together():
    source = np.random.default_rng(0)

    def frames(count):
        stalled = source.random(count) < 0.05
        return Counter(np.where(stalled, 40, source.poisson(1, count)).tolist())

    assert sum(agreement(frames(40), frames(15), 0.05) < 0.05 for _ in range(100)) <= 9
    assert agreement(frames(40), {4: 8, 40: 7}, 1e-3) < 1e-3
