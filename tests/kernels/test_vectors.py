import numpy as np

from diffura.kernels.compiler import kernel
from diffura.kernels.vectors import LANES, aligned_zeros, exp, load, log, store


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
