import pytest
import torch

from diffura.channels import AWGN
from diffura.parameters import FrontEnd, Response, responses_kernel
from diffura.seeding import complex_normal, generator


def fit(module, loss, steps):
    optimiser = torch.optim.Adam(module.parameters(), 0.08)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


def test_untrained_modules_are_exactly_the_identity():
    assert (Response(3, 2).factor(50 * torch.randn(9, 3, generator=generator(0))) == 1).all()
    y = torch.cat([complex_normal((1, 50, 2), generator(1)), torch.zeros(1, 50, 2)])
    cleaned, n0 = FrontEnd()(y, 0.3)
    assert torch.equal(cleaned, y)
    assert n0 == 0.3


def test_a_response_learns_a_curve_and_its_kernel_agrees():
    response, x = Response(2, 2), torch.randn(200, 2, generator=generator(2))
    target = torch.stack([x[:, 0].abs(), x[:, 1] - 1], 1)
    fit(response, lambda: (response.shift(x) - target).square().mean(), 200)
    assert (response.shift(x) - target).square().mean() < 0.01
    for row in x[:5]:
        fused = responses_kernel.shift(*response.arrays(), row.numpy())
        assert fused == pytest.approx(response.shift(row).tolist(), abs=1e-5)


def test_a_front_end_learns_to_blank_impulses():
    """An impulse has half the noise power, so a genie's blanking gains 3 dB."""
    channel, front_end = AWGN(impulse_probability=0.01), FrontEnd()
    signals = [0.5 * complex_normal((1, 20_000, 1), generator(seed)) for seed in (3, 4)]
    seen, unseen = (channel.add_noise(s, 1.0, generator(5, i)) for i, s in enumerate(signals))
    fit(front_end, lambda: front_end.loss(seen, 1.0, signals[0]), 120)
    cleaned, n0 = front_end(unseen, 1.0)
    error = (cleaned - signals[1]).abs().square().mean().item()
    assert 0.5 < error < 0.58
    assert n0 == pytest.approx(error, rel=0.06)


def test_a_gap_of_zeros_does_not_move_the_front_ends_curve():
    front_end, y = FrontEnd(), complex_normal((1, 200, 1), generator(6))
    front_end.curve.assign(0.8)
    with_gap = front_end(torch.cat([y, 0 * y], 1), 1.0)[0]
    torch.testing.assert_close(with_gap[:, :200], front_end(y, 1.0)[0])
