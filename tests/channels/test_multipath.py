import numpy as np
import pytest
import torch

from diffura.channels import Multipath
from diffura.codebooks import GaborCodebook
from diffura.errors import DiffuraError
from diffura.seeding import complex_normal, generator


def test_it_is_a_circular_convolution_in_time():
    channel = Multipath(antennas=2, taps=3)
    x = complex_normal((1, 4, 11), generator("x"))
    gains = channel.draw_gains(4, generator("gains"))
    time = np.fft.ifft(x[0].numpy())
    expected = sum(np.roll(time, tap, 1).T @ gains[:, tap].numpy() for tap in range(3))
    y = channel.superpose(x, gains[None])[0]
    np.testing.assert_allclose(np.fft.ifft(y.numpy(), axis=0), expected, atol=1e-5)


def test_the_power_at_an_antenna_is_one():
    gains = Multipath(antennas=2, taps=5).draw_gains(4000, generator("gains"))
    assert gains.abs().square().sum(1).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("spacing", "confused"), [(1, True), (3, False)])
def test_spacing_keeps_an_echo_from_being_another_column(spacing, confused):
    codebook = GaborCodebook(13, 52, spacing)
    last_tap = torch.tensor([0, 0, 1j]).reshape(1, 1, 3, 1).expand(52, -1, -1, -1)
    echoes = Multipath(taps=3).superpose(codebook.dense().mT[:, None], last_tap)
    assert codebook.adjoint(echoes).abs().max() == pytest.approx(1 if confused else 13**-0.5, 1e-4)


def test_more_taps_than_samples_are_refused():
    with pytest.raises(DiffuraError, match="taps"):
        Multipath(taps=9)(torch.ones(1, 1, 4, dtype=torch.complex64), 1.0)
