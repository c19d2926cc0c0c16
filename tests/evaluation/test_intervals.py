import math

import numpy as np
import pytest
from scipy import stats

from diffura.evaluation.intervals import Estimate, RatioSums, paired_difference
from diffura.evaluation.threshold import find_crossing


def estimate(errors, users):
    sums = RatioSums()
    sums.add(list(errors), [users] * len(errors))
    return sums.estimate()


def test_no_errors_give_the_upper_limit_of_one_trial_a_frame():
    assert estimate([0] * 100, 50) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 100)))


def test_one_user_a_frame_is_close_to_the_binomial_interval():
    exact = stats.binomtest(30, 1000).proportion_ci()
    assert estimate([1] * 30 + [0] * 970, 1) == pytest.approx((0.03, *exact), rel=0.005)


def test_frames_that_fail_whole_count_as_one_trial_each():
    whole = estimate([50] * 30 + [0] * 970, 50)
    assert whole == pytest.approx(estimate([1] * 30 + [0] * 970, 1))


@pytest.mark.parametrize("clustering", [1.0, 10.0, 1000.0])
def test_coverage_when_the_users_of_a_frame_fail_together(clustering):
    rng = np.random.default_rng(0)
    rates = rng.beta(0.1 * clustering, 0.9 * clustering, (400, 100))
    intervals = [estimate(errors.tolist(), 50) for errors in rng.binomial(50, rates)]
    assert 0.92 <= np.mean([low <= 0.1 <= high for _, low, high in intervals]) <= 0.99


def test_a_ratio_that_is_no_proportion_gets_students_interval():
    values = [1.5, 2.25, 4.0, 3.5, 2.0]
    assert estimate(values, 1)[1:] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


def test_no_frames_give_no_number():
    assert all(map(math.isnan, estimate([], 5)))


def test_paired_difference_equals_scipys():
    first, second = np.random.default_rng(1).random((2, 30))
    interval = stats.ttest_rel(first, second).confidence_interval()
    assert paired_difference(first, second)[1:] == pytest.approx(interval)


@pytest.mark.parametrize("crossing", [-13.3, 0.4, 27.75])
def test_the_search_finds_the_crossings_of_an_exponential_curve(crossing):
    def probe(point, rough):
        rate = 0.05 * 2 ** (crossing - point)
        return Estimate(rate, rate / 4, rate * 2)

    assert find_crossing(probe, 0.05, 40) == pytest.approx((crossing, crossing - 2, crossing + 1))


def test_the_search_reports_a_floor_and_an_open_interval():
    assert math.isnan(find_crossing(lambda *_: Estimate(0.2, 0.1, 0.3), 0.05, 40).value)
    cliff = find_crossing(
        lambda at, _: Estimate(*((1, 0.5, 1) if at < 3 else (0, 0, 0.4))), 0.05, 9
    )
    assert 2 < cliff.low <= cliff.value < 3
    assert math.isnan(cliff.high)


def test_an_error_rate_that_frames_exceed_is_not_held_below_one():
    errors, sums = [0, 19] * 50, RatioSums()
    sums.add(errors, [10] * 100)
    student = stats.ttest_1samp(np.divide(errors, 10), 0).confidence_interval()
    assert sums.estimate(error_rate=True)[1:] == pytest.approx(student)
