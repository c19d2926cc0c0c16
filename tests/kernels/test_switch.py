from unittest import mock

import torch

from diffura.inference import MMVAMP, RayleighDenoiser
from diffura.kernels import is_stock, use_kernels


class Mine(RayleighDenoiser):
    pass


def test_a_subclass_a_hook_and_a_replaced_method_are_not_stock():
    amp = MMVAMP(RayleighDenoiser(1.0))
    assert is_stock(amp, None)
    assert not is_stock(MMVAMP(Mine(1.0)))
    assert is_stock(MMVAMP(Mine(1.0)), children=False)
    for register in (amp.damping.register_forward_hook, amp.register_forward_pre_hook):
        with register(print), torch.no_grad():
            assert not use_kernels(torch.ones(1), amp)
    for owner, name in ((amp.denoiser, "evidence"), (RayleighDenoiser, "forward")):
        with mock.patch.object(owner, name, lambda *_: None):
            assert not is_stock(amp)
    with torch.no_grad():
        assert use_kernels(torch.ones(1), amp)
