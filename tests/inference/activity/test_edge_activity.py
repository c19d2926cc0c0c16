import math

import numpy as np
import pytest
import torch
from numpy.linalg import det, inv

from diffura import DiffuraError
from diffura.codebooks import GaussianCodebook
from diffura.inference.activity.edge import EdgeActivityDetector
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator


def problem(rows, columns, antennas, users, noise):
    codebook, source = GaussianCodebook(rows, columns), generator("edge", rows)
    gains = complex_normal((users, antennas), source)
    y = codebook.dense()[:, :users] @ gains
    return y + math.sqrt(noise) * complex_normal(y.shape, source), codebook, gains


def log_pdf(x, covariance):
    return -np.log(det(covariance).real) - (x.conj() @ inv(covariance) @ x).real


def literal(y, a, noise, prior, steps, damping, full):
    """Equations (16) to (36), one edge at a time."""
    (rows, columns), unit = a.shape, np.eye(y.shape[1])
    edges = [(row, k) for row in range(rows) for k in range(columns)]
    down = dict.fromkeys(edges, (np.zeros(len(unit)), unit, prior))
    prior_llr = math.log(prior / (1 - prior))

    def combine(k, among):
        covariance = inv(unit + sum(inv(up[row, k][1]) for row in among))
        mean = covariance @ sum(inv(up[row, k][1]) @ up[row, k][0] for row in among)
        return mean, covariance, prior_llr + sum(up[row, k][2] for row in among)

    for _ in range(steps):
        up = {}
        for row, k in edges:
            mean, covariance = 0, noise * unit
            for i in set(range(columns)) - {k}:
                mu, sigma, p = down[row, i]
                mean = mean + a[row, i] * p * mu
                second = sigma + (1 - p) * np.outer(mu, mu.conj())
                covariance = covariance + abs(a[row, i]) ** 2 * p * second
            covariance = covariance if full else covariance * unit
            (mu, sigma, _), gain, left = down[row, k], a[row, k], y[row] - mean
            on = log_pdf(left - gain * mu, covariance + abs(gain) ** 2 * sigma)
            up[row, k] = (left / gain, covariance / abs(gain) ** 2, on - log_pdf(left, covariance))
        for row, k in edges:
            mean, covariance, llr = combine(k, set(range(rows)) - {row})
            pairs = zip(down[row, k], (mean, covariance, 1 / (1 + math.exp(-llr))), strict=True)
            down[row, k] = [(1 - damping) * old + damping * new for old, new in pairs]
    final = [combine(k, range(rows)) for k in range(columns)]
    odds = [llr + log_pdf(mu, unit + sigma) - log_pdf(mu, sigma) for mu, sigma, llr in final]
    return (
        odds,
        [mu for mu, _, _ in final],
        [sigma.trace().real / len(unit) for _, sigma, _ in final],
    )


@pytest.mark.parametrize("full, plain", [(False, True), (False, False), (True, True)])
@torch.no_grad()
def test_messages_equal_the_literal_equations(full, plain):
    y, codebook, _ = problem(5, 7, 3, 2, 0.05)
    expected = literal(y.numpy(), codebook.dense().numpy(), 0.05, 0.3, 4, 0.7, full)
    with plain_torch(plain):
        found = EdgeActivityDetector(4, 0.7, 1.0, full)(y, codebook, torch.tensor(0.05), 0.3)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, np.array(theirs), rtol=1e-3, atol=1e-3)


@torch.no_grad()
def test_the_kernel_agrees_with_torch_at_every_step():
    y, codebook, _ = problem(37, 300, 29, 6, 0.02)
    detector = EdgeActivityDetector(4, [0.9, 0.5, 0.7], 2.0)
    with plain_torch():
        expected = detector.history(y, codebook, torch.tensor(0.02), 0.02)
    found = detector.history(y, codebook, torch.tensor(0.02), 0.02)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("full, noise", [(False, 1e-2), (False, 1e-9), (True, 1e-9)])
@torch.no_grad()
def test_the_active_rows_and_their_channels_are_found(full, noise):
    y, codebook, gains = problem(20, 40, 4, 4, noise)
    found = EdgeActivityDetector(30, full_covariance=full)(y, codebook, torch.tensor(noise), 0.1)
    assert (found.log_odds > 0).nonzero().flatten().tolist() == [0, 1, 2, 3]
    assert (found.mean[:4] - gains).abs().square().mean() < 3 * noise + 1e-5


def test_the_gradient_of_the_damping_is_the_finite_difference():
    y, codebook, _ = problem(6, 9, 2, 2, 0.1)
    y, codebook, noise = y.to(torch.complex128), codebook.double(), torch.tensor(0.1).double()
    detector = EdgeActivityDetector(3, 0.5).double()
    total = detector(y, codebook, noise, 0.2).log_odds.sum()
    total.backward()
    detector.damping.assign([0.5 + 1e-7, 0.5])
    slope = (detector(y, codebook, noise, 0.2).log_odds.sum() - total).item() / 1e-7
    assert detector.damping.raw.grad[0].item() == pytest.approx(slope, rel=1e-3)


def test_a_graph_too_large_for_memory_is_refused():
    y = torch.zeros(100, 4096, dtype=torch.complex64)
    with pytest.raises(DiffuraError, match="GB of memory"):
        EdgeActivityDetector(full_covariance=True)(
            y, GaussianCodebook(100, 512), torch.ones(()), 0.1
        )


@pytest.mark.parametrize("full, plain", [(False, True), (False, False), (True, True)])
@torch.no_grad()
def test_a_batch_gives_each_frame_what_its_own_columns_give_alone(full, plain, monkeypatch):
    monkeypatch.setattr("diffura.inference.activity.edge._CACHE_ENTRIES", 100)
    y, codebook, _ = problem(9, 14, 2, 3, 0.05)
    y, noise = torch.stack([y, y.flip(1) * 1j]), torch.tensor([0.05, 0.2])
    prior = torch.tensor([[0.2] * 14, [0.3] * 6 + [0.0] * 8])
    detector = EdgeActivityDetector(3, full_covariance=full)
    with plain_torch(plain):
        together = detector(y, codebook, noise, prior)
        for frame, count in enumerate([14, 6]):
            own = codebook.subset(torch.arange(count))
            alone = detector(y[frame], own, noise[frame], prior[frame, 0].item())
            found = [part[frame, :count] for part in together]
            torch.testing.assert_close(found, list(alone), rtol=1e-3, atol=1e-3)
    assert (together.log_odds[1, 6:] < -1e20).all()


@pytest.mark.parametrize("steps, last", [(1, 1), (7, 1), (4, 4)])
def test_the_fused_backward_pass_equals_autograd(steps, last):
    y, _, _ = problem(19, 30, 5, 4, 0.1)
    prior, gradients = torch.linspace(0, 0.3, 30), []
    for dtype in (torch.complex64, torch.complex128):  # double precision takes the torch path
        codebook = GaussianCodebook(19, 30, trainable=True).to(dtype.to_real())
        detector = EdgeActivityDetector(steps, 0.7, 1.5).to(dtype.to_real())
        frames = torch.stack([y, y.roll(1, 0)]).to(dtype).requires_grad_()
        noise = torch.tensor([0.1, 0.3], dtype=dtype.to_real(), requires_grad=True)
        run = detector.history if last > 1 else lambda *given: [detector(*given)]  # noqa: B023
        loss = sum(
            (found.log_odds[:, 1:] / 9).sin().sum()
            + (found.mean**2).imag.sum()
            + found.variance.sum()
            for found in run(frames, codebook, noise, prior)
        )
        inputs = [frames, noise, *codebook.parameters(), *detector.parameters()]
        gradients.append(torch.autograd.grad(loss, inputs, materialize_grads=True))
    for fused, exact in zip(*gradients, strict=True):
        assert (fused - exact).norm() <= 1e-3 * exact.norm()
