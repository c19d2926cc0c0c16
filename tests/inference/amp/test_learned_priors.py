import pytest
import torch

from diffura.channels import Cell
from diffura.channels.multipath import tap_responses
from diffura.codebooks import GaborCodebook, GaussianCodebook
from diffura.inference.amp import MMVAMP, AMPSettings, AMPState
from diffura.inference.amp.denoisers import RayleighDenoiser
from diffura.inference.amp.gain_prior import GainPrior
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator

SETTINGS = AMPSettings(5, tolerance=0, adaptive=True)


@torch.no_grad()
def shaken(module, scale=0.5):
    for name, parameter in module.named_parameters():
        if "prior." in name or "adaptation" in name:
            parameter += scale * torch.randn(parameter.shape, generator=generator(name))
    return module


def received(codebook, antennas=3):
    x = torch.zeros(2, codebook.columns, antennas, dtype=torch.complex64)
    x[:, :9:3] = 3 * complex_normal((2, 3, antennas), generator("x"))
    return codebook(x) + complex_normal((2, codebook.rows, antennas), generator("w"))


def test_the_posterior_equals_one_from_dense_covariances():
    amp = shaken(MMVAMP(MixtureDenoiser(3.0, GainPrior(4, 3))))
    r = 2 * complex_normal((1, 7, 3), generator("r"))
    noise, strength = torch.tensor([[0.5, 1.0, 2.0]]), torch.linspace(0.5, 2, 7)[None]
    state, prior = AMPState(r, noise, r, r, r, noise, strength), amp.denoiser.prior
    axes, log_weights = prior.axes(), prior.mixture()[0]
    torch.testing.assert_close(axes @ axes.mH, torch.eye(3, dtype=axes.dtype))
    signals = [(axes * 3 * each) @ axes.mH for each in prior.variances(3)]
    llr, (mean, variance) = amp.evidence(state), amp.given_active(state)
    for k, row in enumerate(r[0]):
        idle = (axes * noise / strength[0, k]) @ axes.mH
        totals = torch.stack([idle, *(idle + each for each in signals)])
        fits = -(row @ totals.inverse() @ row.conj()).real - totals.det().real.log()
        shares = (fits[1:] + log_weights).softmax(0)
        filters = totals[1:].inverse() @ torch.stack(signals)
        means = row @ filters
        expected = (shares[:, None] * means).sum(0)
        errors = (idle @ filters).diagonal(0, 1, 2).real + (means - expected).abs().square()
        torch.testing.assert_close(
            (llr[0, k], mean[0, k], variance[0, k]),
            (fits[0] - (fits[1:] + log_weights).logsumexp(0), expected, shares @ errors.mean(-1)),
            atol=1e-4,
            rtol=1e-4,
        )


def test_the_moments_equal_a_numerical_integral():
    denoiser, prior = shaken(MixtureDenoiser(2.0, GainPrior(3))), torch.tensor(1.0)
    r, noise = 2 * complex_normal((1, 6, 1), generator("r")), torch.tensor([[0.7]])
    axis = torch.linspace(-9, 9, 181, dtype=torch.float64)
    values, (log_weights, powers) = (axis[:, None] + 1j * axis).flatten(), denoiser.prior.mixture()
    densities = (-values.abs().square()[:, None] / (2 * powers)).exp() / (2 * torch.pi * powers)
    active = (
        0.01 * (densities * log_weights.exp()).sum(-1) * (-((r - values).abs() ** 2) / 0.7).exp()
    )
    shares = active / (active.sum(-1, keepdim=True) + (prior - r.abs().square() / 0.7).exp())
    mean = (shares * values).sum(-1, keepdim=True)
    variance = (shares * (values.abs() ** 2)).sum(-1, keepdim=True) - mean.abs().square()
    found = denoiser(r, noise, prior)[0], denoiser.variance(r, noise, prior)
    torch.testing.assert_close(found, (mean, variance), check_dtype=False, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("noise", "error"), [([1.0, 1.0, 1.0], 1e-4), ([0.5, 1.0, 2.0], 0.01)])
def test_the_onsager_term_equals_autograd(noise, error):
    denoiser, r = shaken(MixtureDenoiser(3.0)), 2 * complex_normal((1, 7, 3), generator("r"))
    given = torch.tensor([noise]), torch.tensor(2.0)

    def summed(pairs):
        return torch.view_as_real(denoiser(torch.view_as_complex(pairs), *given)[0].sum((0, 1)))

    real = torch.autograd.functional.jacobian(summed, torch.view_as_real(r)).sum((2, 3))
    by_part = real[:, 0] + 1j * real[:, 1]
    exact = (by_part[..., 0] - 1j * by_part[..., 1]).mT / 2
    assert (denoiser(r, *given)[1][0] - exact).norm() < error * exact.norm()


@pytest.mark.parametrize("taps", [1, 2])
def test_untrained_it_is_plain_amp_and_everything_has_a_gradient(taps):
    codebook, responses = GaborCodebook(13, 60, taps), tap_responses(13, 2) if taps > 1 else None
    plain = MMVAMP(RayleighDenoiser(9.0), AMPSettings(5, tolerance=0), responses)
    amp = MMVAMP(MixtureDenoiser(9.0, GainPrior(4, 3)), SETTINGS, responses)
    problem = (codebook, received(codebook), 1.0, 3.0)
    state, expected = amp(*problem), plain(*problem)
    torch.testing.assert_close(state, expected, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(amp.llr(state, 3.0), plain.llr(expected, 3.0), atol=1e-3, rtol=1e-3)
    amp.llr(state, 3.0).tanh().sum().backward()
    prior = amp.denoiser.prior
    for part in (prior.log_powers, prior.log_profile, prior.rotation, amp.adaptation):
        assert 1e-3 < part.raw.grad.norm() < 1e3


@torch.no_grad()
def test_fused_steps_equal_torch_and_may_be_resumed():
    codebook = GaussianCodebook(31, 600)
    amp = shaken(MMVAMP(MixtureDenoiser(9.0, GainPrior(4, 3)), SETTINGS))
    problem = (codebook, received(codebook), 1.0, 5.0)
    with plain_torch():
        expected = amp(*problem)
        evidence = amp.evidence(expected)
    state = amp.run(*problem, amp.run(*problem, None, range(2)), range(2, 5))
    torch.testing.assert_close(state, expected, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(amp.evidence(expected), evidence, atol=1e-3, rtol=1e-3)


def test_the_prior_learns_shadowing_and_correlation_from_gains():
    channel, source = Cell(4, angular_spread_deg=20, sector_deg=10), generator("gains")
    prior = GainPrior(6, 4)
    optimizer = torch.optim.Adam(prior.parameters(), lr=0.05)
    for _ in range(100):
        optimizer.zero_grad()
        prior.loss(channel.draw_gains(100, source)).backward()
        optimizer.step()
    gains, (log_weights, powers) = channel.draw_gains(4000, source), prior.mixture()
    levels, weights = 10 * powers.log10(), log_weights.exp()
    assert 4.5 < (weights @ (levels - weights @ levels).square()).sqrt() < 7.5
    true, axes = gains.mH @ gains / gains.abs().square().sum(), prior.axes()
    learned = (axes * prior.variances(4)[0] / prior.variances(4)[0].sum()) @ axes.mH
    assert (learned - true).norm() < 0.15 * true.norm()
