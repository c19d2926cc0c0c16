"""The site's prior against dense matrix formulas, and its fit to a known mixture."""

import copy

import pytest
import torch

from diffura.errors import DiffuraError
from diffura.inference import SitePrior
from diffura.inference.amp.mixture_denoiser import PriorDenoiser
from diffura.inference.mimo.channel_estimation import estimate_channels, under_prior
from diffura.inference.mimo.gains import GainEstimator
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator


def shaken(antennas=6, rank=3):
    prior, source = SitePrior(antennas, shapes=3, levels=2, rank=rank), generator("site")
    for parameter in prior.parameters():
        parameter.data = torch.randn(parameter.shape, generator=source)
    return prior


def covariances(prior):
    """E hᴴh of each component, at the antennas, and its log-weight."""
    directions, spectra, powers, log_weights = copy.deepcopy(prior).double().mixture()
    rest = torch.eye(prior.width) - directions @ directions.mH
    shapes = directions * spectra[:, None, :-1] @ directions.mH + spectra[:, -1:, None] * rest
    return (shapes[:, None] * powers[:, None, None]).flatten(0, 1), log_weights.flatten()


def literal(prior, r, noise):
    """The log-likelihood ratio, the mean and the mean variance, for rows in white noise."""
    (matrices, log_weights), r = covariances(prior), r.to(torch.complex128)[:, None, None]
    noise = noise.double()[..., None, None]
    total = matrices + noise * torch.eye(prior.width)
    fits = log_weights - (r @ total.inverse() @ r.mH).real[..., 0, 0] - total.det().real.log()
    idle = -(r.abs().square() / noise + noise.log()).sum((1, 2, 3))
    filters, shares = total.inverse() @ matrices, fits.softmax(1)
    means = (r @ filters)[:, :, 0]
    mean = (shares[..., None] * means).sum(1)
    each = noise[..., 0] * filters.diagonal(0, -2, -1).real + (means - mean[:, None]).abs().square()
    return fits.logsumexp(1) - idle, mean, (shares * each.mean(-1)).sum(1)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(("antennas", "rank"), [(6, 3), (5, 4), (1, 0)])
@pytest.mark.parametrize("level", [1e-6, 0.5, 1e3])
def test_the_posterior_is_that_of_the_dense_formulas(antennas, rank, level, plain):
    prior, source = shaken(antennas, rank), generator("rows")
    noise = level * (0.5 + torch.rand(70, 1, generator=source))
    r = complex_normal((70, antennas), source) * (1 + noise).sqrt()
    with torch.no_grad(), plain_torch(plain):
        log_ratio, mean, variance = prior(r @ prior.axes(), noise)
        torch.testing.assert_close(prior.log_ratio(r @ prior.axes(), noise), log_ratio)
        expected = literal(prior, r, noise)
    close = {"check_dtype": False, "rtol": 2e-3}
    torch.testing.assert_close(log_ratio, expected[0], atol=1e-4, **close)
    torch.testing.assert_close(mean @ prior.axes().mH, expected[1], atol=1e-4, **close)
    torch.testing.assert_close(variance.mean(-1), expected[2], atol=0, **close)


@torch.no_grad()
@pytest.mark.parametrize("shape", [(2, 1, 6), (2, 70, 6)])
def test_the_kernel_agrees_in_coloured_noise(shape):
    prior, source = shaken(), generator("colour")
    given = complex_normal((2, 70, 6), source), torch.randn(shape, generator=source).exp()
    compiled = prior(*given)
    with plain_torch():
        torch.testing.assert_close(compiled, prior(*given), rtol=1e-3, atol=1e-4)


@torch.no_grad()
def test_untrained_it_is_rayleigh_fading_and_it_follows_its_parameters():
    prior, total = SitePrior(6, shapes=3, levels=2, rank=3), torch.full((4, 1), 3.0)
    field = complex_normal((4, 6), generator("field"))
    for other in (None, shaken()):
        if other is not None:
            prior.load_state_dict(other.state_dict())
        found, expected = (GainEstimator(each).posterior(field, total) for each in (prior, other))
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_the_gradient_is_that_of_the_dense_formulas():
    prior, noise = shaken().double(), torch.full((5, 1), 0.7, dtype=torch.float64)
    r = complex_normal((5, 6), generator("rows")).to(torch.complex128)
    prior(r @ prior.axes(), noise).log_ratio.sum().backward()
    for parameter in prior.parameters():
        step = 1e-6 * torch.randn(parameter.shape, generator=generator("step")).double()
        before = literal(prior, r, noise)[0].sum()
        parameter.data += step
        change = (literal(prior, r, noise)[0].sum() - before).item()
        assert (parameter.grad * step).sum().item() == pytest.approx(change, rel=1e-2)


def two_beams(count, seed):
    """Each user lies in one of two random planes of 8 antennas, at one of two powers."""
    planes = torch.linalg.qr(complex_normal((2, 8, 2), generator("planes"))).Q.mH
    users, inner = torch.arange(count), complex_normal((count, 1, 2), generator(seed))
    amplitudes = torch.tensor([0.2, 1.8]).sqrt()[users // 2 % 2, None]
    return 2 * amplitudes * (inner @ planes[users % 2])[:, 0]


def squared_error(prior, gains, noise):
    r = gains + noise**0.5 * complex_normal(gains.shape, generator("noise"))
    with torch.no_grad():
        found = GainEstimator(prior).posterior(r / noise, torch.tensor([1 + 1 / noise]))
    return (found.mean - gains).abs().square().mean().item()


def test_em_finds_the_subspaces_and_invents_none():
    prior = SitePrior(8, shapes=4, levels=2, rank=3)
    assert prior.needs_start
    prior.start(two_beams(800, 0))
    assert not prior.needs_start
    assert squared_error(prior, two_beams(500, 1), 0.1) < 0.3 * 0.1  # 2 of 8 dimensions remain
    white = complex_normal((1300, 8), generator("white"))
    prior.start(white[:800])
    assert squared_error(prior, white[800:], 1.0) < 1.02 * squared_error(None, white[800:], 1.0)


@torch.no_grad()
def test_screening_drops_only_rows_that_hardly_count():
    denoiser, source = PriorDenoiser(1.0, shaken()), generator("screen")
    r, noise = 0.1 * complex_normal((2, 700, 6), source), torch.full((2, 6), 0.01)
    r[:, :9] += complex_normal((2, 9, 6), source)
    given = (r, noise, torch.tensor([[4.0], [6.0]]))
    screened, alone = denoiser(*given), denoiser(*(each[1:] for each in given))
    assert (screened[0] == 0).any()
    torch.testing.assert_close(screened[0][1:], alone[0])
    denoiser.prior.screened = False
    torch.testing.assert_close(screened, denoiser(*given), rtol=1e-3, atol=1e-3)


@torch.no_grad()
def test_joint_estimates_of_orthogonal_users_get_their_own_posteriors():
    prior, precisions = GainEstimator(shaken()), torch.tensor([0.5, 4.0, 30.0])
    matched, gaussian = complex_normal((3, 6), generator("field")), torch.tensor([1.0, 2.0, 0.3])
    joint = estimate_channels(precisions.diag().to(matched), matched, gaussian)
    found, log_ratio = under_prior(joint, gaussian, prior)
    expected = prior.posterior(matched, 1 + precisions[:, None])
    torch.testing.assert_close(
        (found.mean, found.variance[:, None], log_ratio), tuple(expected), rtol=1e-3, atol=1e-4
    )


def test_bad_sizes_and_gains_are_refused():
    for make, cause in [
        (lambda: SitePrior(4, rank=4), "rank"),
        (lambda: SitePrior(4, shapes=0), "shapes"),
        (lambda: SitePrior(4).start(two_beams(50, 0)), "for 4 antennas, not 8"),
        (lambda: SitePrior(8).start(two_beams(5, 0)), "at least 8 gains"),
        (lambda: SitePrior(8).start(two_beams(50, 0) / 0), "finite"),
    ]:
        with pytest.raises(DiffuraError, match=cause):
            make()
