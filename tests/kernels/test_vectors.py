import numpy as np

from diffura.kernels.compiler import kernel
from diffura.kernels.vectors import LANES, aligned_zeros, exp, load, log, log_ratio, store


@kernel
def exp_and_log(values, out):
    for at in range(0, len(values), LANES):
        store(out, (0, at), exp(load(values, (at,))))
        store(out, (1, at), log(load(out, (0, at))))


def test_exp_and_log_hold_over_their_range():
    values, out = np.linspace(-80, 80, 1600, dtype=np.float32), aligned_zeros(2, 1600)
    exp_and_log(values, out)
    np.testing.assert_allclose(out[0], np.exp(values), rtol=2e-5)
    np.testing.assert_allclose(out[1], values, atol=2e-5)
    assert out.ctypes.data % 64 == 0


@kernel
def log_of_ratio(values):
    for at in range(0, values.shape[1], LANES):
        store(values, (0, at), log_ratio(load(values, (0, at)), load(values, (1, at))))


def test_log_ratio_equals_the_difference_of_logs():
    values = np.exp(np.random.default_rng(0).uniform(-40, 40, (2, 1600))).astype(np.float32)
    expected = np.log(values[0] / values[1].astype(float))
    log_of_ratio(values)
    np.testing.assert_allclose(values[0], expected, rtol=2e-7, atol=5e-7)
