"""A user's denoiser or gain prior is what runs, and needs only `forward`."""

import pytest
import torch
from torch import nn

from diffura.codebooks import GaborCodebook
from diffura.errors import DiffuraError
from diffura.inference import MMVAMP, AMPSettings, AWGNDenoiser, GainModel, RayleighDenoiser
from diffura.inference.amp.gain_prior import GainPrior
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser, PriorDenoiser
from diffura.inference.amp.onsager import mean_and_jacobian, mean_and_variance
from diffura.inference.fused import amp_kernel
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator


class MeanOnly(nn.Module):
    def __init__(self, default, factor=1.0):
        super().__init__()
        self.default, self.factor = default, nn.Parameter(torch.tensor(factor))

    def forward(self, r, noise, prior):
        return self.factor * self.default(r, noise, prior)[0]


class Gaussian(GainModel):
    def forward(self, r, noise):
        fit = r.abs().square() / noise / (1 + noise) - torch.log1p(1 / noise)
        return fit.sum(-1), r / (1 + noise), noise / (1 + noise)


def rows(antennas):
    r = 1.5 * complex_normal((2, 400, antennas), generator("rows"))
    return r, torch.full((2, antennas), 0.8), torch.tensor(1.0)


def problem(antennas):
    codebook, source = GaborCodebook(31, 300), generator("problem")
    x = torch.zeros(2, 300, antennas, dtype=torch.complex64)
    x[:, [5, 77, 200]] = 4 if antennas == 1 else 4 * complex_normal((2, 3, antennas), source)
    return codebook, codebook(x) + 0.3 * complex_normal((2, 31, antennas), source), 0.09, 4.6


@pytest.mark.parametrize(
    ("stock", "antennas"),
    [(AWGNDenoiser(3.0), 1), *((RayleighDenoiser(3.0), count) for count in (1, 2, 6))],
)
def test_the_probe_finds_the_closed_form_derivative(stock, antennas):
    given = rows(antennas)
    exact, probed = stock(*given)[1], mean_and_jacobian(MeanOnly(stock), *given)[1]
    if antennas > 2:
        exact = torch.diag_embed(exact.diagonal(dim1=1, dim2=2))
    assert (probed - exact).norm() < (0.01 if antennas <= 2 else 0.05) * exact.norm()
    if antennas == 1:
        variance = mean_and_variance(MeanOnly(stock), *given)[1]
        torch.testing.assert_close(variance, stock.variance(*given), atol=0.05, rtol=0.02)


def test_the_probe_is_not_upset_by_dropout():
    class Dropping(nn.Module):
        def forward(self, r, noise, prior):
            return r * nn.functional.dropout(torch.ones_like(r.real), 0.5)

    r, noise, prior = rows(1)
    mean, variance = mean_and_variance(Dropping(), r, noise, prior)
    torch.testing.assert_close(variance, 0.8 * (mean / r).real, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("torch_path", [False, True])
@pytest.mark.parametrize(("stock", "antennas"), [(AWGNDenoiser(16), 1), (RayleighDenoiser(16), 4)])
def test_a_plain_module_decides_what_is_detected(stock, antennas, torch_path):
    amp, found = MMVAMP(stock, AMPSettings(8)), {}
    for factor in (1.0, 0.0):
        amp.denoiser = MeanOnly(stock, factor)
        with torch.no_grad(), plain_torch(torch_path):
            found[factor] = (amp.detect(*problem(antennas)) < 0).nonzero()[:, 1].tolist()
    assert found == {1.0: [5, 77, 200] * 2, 0.0: []}


def test_a_subclass_and_a_hook_run_while_the_other_blocks_keep_their_kernels(monkeypatch):
    calls = []

    class Mine(RayleighDenoiser):
        def forward(self, r, noise, prior):
            calls.append("subclass")
            return super().forward(r, noise, prior)

    mix = amp_kernel.mix
    monkeypatch.setattr(amp_kernel, "mix", lambda *given: calls.append("kernel") or mix(*given))
    hooked = RayleighDenoiser(16)
    hooked.register_forward_hook(lambda *_: calls.append("hook"))
    with torch.no_grad():
        expected = MMVAMP(RayleighDenoiser(16), AMPSettings(3)).detect(*problem(2))
        for denoiser, name in ((Mine(16), "subclass"), (hooked, "hook")):
            calls.clear()
            llr = MMVAMP(denoiser, AMPSettings(3)).detect(*problem(2))
            torch.testing.assert_close(
                llr.clamp_max(30), expected.clamp_max(30), atol=0.05, rtol=1e-2
            )
            assert calls.count(name) >= calls.count("kernel") == 6


@pytest.mark.parametrize("steps", [1, 30])
def test_the_gradient_reaches_a_plain_module(steps):
    amp = MMVAMP(RayleighDenoiser(16), AMPSettings(steps)).requires_grad_(False)
    amp.denoiser = own = MeanOnly(amp.denoiser, 0.9)
    amp.detect(*problem(2)).clamp_max(0).sum().backward()
    assert own.factor.grad.isfinite() and own.factor.grad < 0


def test_a_wrong_output_is_named():
    with pytest.raises(DiffuraError, match=r"Flat must return a mean with the shape of r"):
        type_ = type("Flat", (nn.Module,), {"forward": lambda self, r, noise, prior: r[..., 0]})
        mean_and_jacobian(type_(), *rows(2))


def test_a_gain_model_gives_the_closed_form_denoisers():
    prior, given = GainPrior(3), rows(3)
    prior.log_powers.raw.data += torch.tensor([0.7, 0.1, -0.2, 0.3])
    for generic, closed in (
        (PriorDenoiser(3.0, Gaussian()), RayleighDenoiser(3.0)),
        (PriorDenoiser(3.0, prior), MixtureDenoiser(3.0, prior)),
    ):
        pairs = [
            (each(*given)[0], each(*given)[1].diagonal(dim1=1, dim2=2), each.variance(*given))
            for each in (generic, closed)
        ]
        torch.testing.assert_close(*pairs, atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(generic.evidence(*given[:2]), closed.evidence(*given[:2]))
