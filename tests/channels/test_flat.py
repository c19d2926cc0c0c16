import pytest
import torch

from diffura.channels import AWGN, Rayleigh
from diffura.seeding import complex_normal, generator


def test_awgn_adds_the_users_and_circular_noise_of_variance_n0():
    x = complex_normal((4, 3, 5000), generator("x"))
    noise = AWGN(antennas=2)(x, 0.25, generator("noise")) - x.sum(1)[..., None]
    assert noise.real.var() == pytest.approx(0.125, rel=0.03)
    assert noise.imag.var() == pytest.approx(0.125, rel=0.03)


def test_rayleigh_gains_hold_for_a_frame_and_have_exponential_unit_power():
    y = Rayleigh(antennas=40)(torch.ones(500, 1, 2, dtype=torch.complex64), 0, generator("h"))
    assert torch.equal(y[:, 0], y[:, 1])
    power = y[:, 0].abs().square()
    assert power.mean() == pytest.approx(1, rel=0.03)
    assert (power > 2).float().mean() == pytest.approx(0.1353, rel=0.06)
