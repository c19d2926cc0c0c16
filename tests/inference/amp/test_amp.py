import math

import pytest
import torch

from diffura.channels.multipath import tap_responses
from diffura.codebooks import GaborCodebook, GaussianCodebook
from diffura.inference.amp import MMVAMP, AMPSettings
from diffura.inference.amp.denoisers import AWGNDenoiser, RayleighDenoiser, prior_llr
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator

DENOISERS = [(RayleighDenoiser(3.0), 3), (AWGNDenoiser(3.0, 0.2), 1), (AWGNDenoiser(3.0, 0.2), 2)]


def observations(columns, antennas):
    r = 2 * complex_normal((2, columns, antennas), generator("r"))
    noise = 0.5 + torch.rand(2, antennas, generator=generator("noise"))
    return r, noise, 3 * torch.rand(2, columns, generator=generator("prior"))


def sparse_problem(codebook, active, antennas, energy):
    x = torch.zeros(2, codebook.columns, antennas, dtype=torch.complex64)
    x[:, : 3 * active : 3] = energy**0.5 * complex_normal((2, active, antennas), generator("x"))
    return x, codebook(x) + complex_normal((2, codebook.rows, antennas), generator("w"))


@pytest.mark.parametrize("fading", [True, False])
def test_the_posterior_equals_a_numerical_one(fading):
    r, noise, prior = observations(6, 1)
    if fading:
        axis = torch.linspace(-9, 9, 181, dtype=torch.float64)
        values = (axis[:, None] + 1j * axis).flatten()
        denoiser, weights = RayleighDenoiser(3.0), (-values.abs().square() / 3).softmax(0)
    else:
        values = math.sqrt(3) * torch.tensor([1, 2], dtype=torch.complex128)
        denoiser, weights = AWGNDenoiser(3.0, 0.25), torch.tensor([0.8, 0.2])
    active = weights * (-(r - values).abs().square() / noise[:, None]).exp()
    idle = (-r.abs().square() / noise[:, None]).exp()
    total = active.sum(-1, keepdim=True) + idle * prior[..., None].exp()
    mean = (active * values).sum(-1, keepdim=True) / total
    variance = (active * values.abs().square()).sum(-1, keepdim=True) / total - mean.abs().square()
    close = {"check_dtype": False, "atol": 1e-4, "rtol": 1e-4}
    torch.testing.assert_close(denoiser(r, noise, prior)[0], mean, **close)
    torch.testing.assert_close(denoiser.variance(r, noise, prior), variance, **close)
    evidence = (idle[..., 0] / active.sum(-1)).log()
    torch.testing.assert_close(denoiser.evidence(r, noise), evidence, **close)


@pytest.mark.parametrize(("denoiser", "antennas"), DENOISERS)
def test_the_onsager_term_equals_autograd(denoiser, antennas):
    r, noise, prior = (part[:1] for part in observations(7, antennas))

    def summed(pairs):
        return torch.view_as_real(
            denoiser(torch.view_as_complex(pairs), noise, prior)[0].sum((0, 1))
        )

    real = torch.autograd.functional.jacobian(summed, torch.view_as_real(r)).sum((2, 3))
    by_part = real[:, 0] + 1j * real[:, 1]
    wirtinger = (by_part[..., 0] - 1j * by_part[..., 1]).mT / 2
    torch.testing.assert_close(denoiser(r, noise, prior)[1][0], wirtinger)


@pytest.mark.parametrize(("denoiser", "antennas"), DENOISERS)
@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_the_denoiser_kernel_equals_torch(denoiser, antennas, scale):
    r, noise, prior = observations(700, antennas)
    with torch.no_grad():
        fused = (*denoiser(r, scale * noise, prior), denoiser.evidence(r, scale * noise))
    expected = (*denoiser(r, scale * noise, prior), denoiser.evidence(r, scale * noise))
    torch.testing.assert_close(fused, expected, atol=5e-3, rtol=5e-3)


@pytest.mark.parametrize("taps", [1, 2])
def test_steps_equal_a_literal_form_with_dense_matrices(taps):
    codebook, denoiser = GaborCodebook(13, 60, taps), RayleighDenoiser(9.0)
    y, responses = sparse_problem(codebook, 3, 2, 9.0)[1][0], tap_responses(13, taps)
    settings = AMPSettings(4, [1, 0.9, 0.6, 0.8], 0.9, 1.2, 2.0, tolerance=0)
    matrices = [responses[:, [tap]] * codebook.dense() for tap in range(taps)]
    x = r = mixed = tau = 0
    z, prior = y, torch.tensor(3 - math.log(2))
    for theta in settings.damping:
        r = theta * (torch.cat([a.mH @ z for a in matrices], 1) + x) + (1 - theta) * r
        tau = theta * z.abs().square().mean(0).repeat(taps) + (1 - theta) * tau
        mixed = theta * z + (1 - theta) * mixed
        x, jacobian = (part[0] for part in denoiser(r[None], 1.2 * tau[None], prior))
        z = y - sum(a @ part for a, part in zip(matrices, x.split(2, 1), strict=True))
        for p in range(taps):
            for u in range(taps):
                diagonal = (matrices[p] * matrices[u].conj()).mean(1, keepdim=True)
                z = z + 0.9 * diagonal * mixed @ jacobian[2 * u : 2 * u + 2, 2 * p : 2 * p + 2]
    state = MMVAMP(denoiser, settings, responses if taps > 1 else None)(codebook, y[None], 0.1, 3.0)
    torch.testing.assert_close((state.mean[0], state.residual[0]), (x, z), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("denoiser", "antennas"), DENOISERS)
@pytest.mark.parametrize("kind", [GaborCodebook, GaussianCodebook])
@torch.no_grad()
def test_fused_steps_equal_torch(denoiser, antennas, kind):
    codebook = kind(31, 600)
    y = sparse_problem(codebook, 3, antennas, 6.0)[1]
    amp = MMVAMP(denoiser, AMPSettings(5, [0.5, 0.9, 0.6, 0.8, 1], 0.9, 1.1, 2.0, 0))
    with plain_torch():
        expected = amp(codebook, y, 1.0, 5.0)
        llrs = amp.llr(expected, 5.0)
    torch.testing.assert_close(amp(codebook, y, 1.0, 5.0), expected, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(amp.detect(codebook, y, 1.0, 5.0), llrs, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize(("antennas", "energy"), [(4, 100.0), (50, 10.0), (50, 1e5)])
@torch.no_grad()
def test_it_finds_the_support_with_many_antennas_and_at_high_snr(antennas, energy):
    codebook, prior = GaussianCodebook(50, 256), prior_llr(15, 256)
    x, y = sparse_problem(codebook, 15, antennas, energy)
    amp = MMVAMP(RayleighDenoiser(energy))
    state = amp(codebook, y, 1.0, prior)
    llr, variance = amp.posterior(state, prior)
    assert torch.equal(llr < 0, x[..., 0] != 0)
    assert 0.65 < variance.sum() / (state.mean - x).abs().square().sum() < 1.35


def test_checkpointing_leaves_the_gradient_unchanged(monkeypatch):
    codebook = GaborCodebook(13, 60)
    y, gradients = sparse_problem(codebook, 3, 2, 9.0)[1], []
    for above in (100, 2):
        monkeypatch.setattr("diffura.inference.amp.mmv.CHECKPOINT_ABOVE", above)
        amp = MMVAMP(RayleighDenoiser(9.0), AMPSettings(steps=5))
        amp(codebook, y, 1.0, 3.0).mean.abs().sum().backward()
        gradients.append([parameter.grad for parameter in amp.parameters()])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("plain", [False, True])
@torch.no_grad()
def test_each_frame_of_a_batch_stops_where_it_would_alone(plain):
    codebook, amp = GaussianCodebook(30, 100), MMVAMP(RayleighDenoiser(50.0))
    y = torch.cat([sparse_problem(codebook, active, 2, 50.0)[1] for active in (9, 1, 5)])
    n0, prior = torch.linspace(0.5, 1, 6), torch.linspace(2, 4, 6)[:, None]
    with plain_torch(plain):
        together = amp(codebook, y, n0, prior)
        alone = [amp(codebook, y[[i]], n0[i].item(), prior[i].item()) for i in range(6)]
    expected = [torch.cat(parts) for parts in zip(*alone, strict=True)]
    torch.testing.assert_close(list(together), expected, atol=1e-3 * plain, rtol=1e-4 * plain)
