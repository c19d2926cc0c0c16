import numpy as np
import torch

from diffura.kernels import flush_denormals, plain_torch, use_kernels
from diffura.kernels.compiler import fast_exp, fast_log


def test_exp_and_log_equal_numpys():
    x = np.linspace(-86, 86, 2001, dtype=np.float32)
    np.testing.assert_allclose([fast_exp(value) for value in x], np.exp(x), rtol=1e-5)
    np.testing.assert_allclose([fast_log(value) for value in np.exp(x)], x, rtol=1e-6, atol=1e-6)


def test_kernels_stand_in_only_for_single_precision_without_gradients():
    x = torch.zeros(1)
    assert not use_kernels(x)
    with torch.no_grad():
        with plain_torch():
            assert not use_kernels(x)
        assert use_kernels(x)
        assert not use_kernels(x.double())
        assert not use_kernels(x.to("meta"))


def test_flushing_denormals_is_undone():
    with flush_denormals(), flush_denormals():
        pass
    assert torch.tensor(1e-30) * 1e-10 > 0
