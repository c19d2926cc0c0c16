import itertools
import math

import numpy as np
import pytest
import torch

from diffura.inference.mimo.channel_estimation import estimate_channels
from diffura.inference.mimo.detection import AntennaDetector, LmmseDetector, modulate
from diffura.inference.mimo.sparse_symbols import correlate, match, superpose
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator

USERS, SYMBOLS, USES, ANTENNAS, N0 = 4, 3, 5, 3, 0.7
cases = pytest.mark.parametrize("width, plain", list(itertools.product((1, 2), (True, False))))


def problem(width):
    source = generator("mimo", width)
    positions = torch.stack(
        [torch.randperm(USES, generator=source)[:SYMBOLS] for _ in range(USERS)]
    )
    y, gains = complex_normal((USES, ANTENNAS), source), complex_normal((USERS, ANTENNAS), source)
    return y, gains, positions, 2 * torch.randn(USERS, SYMBOLS * width, generator=source)


def literal_step(y, gains, positions, prior, old, width):
    """Equations (41) to (54) of Li et al., with 4 for the factor of (41)."""
    new = np.zeros_like(old)
    for k, s, m in np.ndindex(USERS, SYMBOLS, ANTENNAS):
        mean, variance = 0, N0
        for j, t in zip(*np.nonzero(positions == positions[k, s]), strict=True):
            bits = range(t * width, (t + 1) * width)
            p = [1 / (1 + np.exp(-prior[j, b] - np.delete(old[j, b], m).sum())) for b in bits]
            if j != k and width == 1:
                mean += gains[j, m] * (2 * p[0] - 1)
                variance += abs(gains[j, m]) ** 2 * 4 * p[0] * (1 - p[0])
            elif j != k:
                mean += gains[j, m] * complex(2 * p[0] - 1, 2 * p[1] - 1) / math.sqrt(2)
                variance += abs(gains[j, m]) ** 2 * 2 * sum(each - each**2 for each in p)
        value = gains[k, m].conj() * (y[positions[k, s], m] - mean) / variance
        value *= 4 if width == 1 else 2 * math.sqrt(2)
        new[k, s * width : (s + 1) * width, m] = [value.real, value.imag][:width]
    return new


@cases
@torch.no_grad()
def test_antenna_messages_equal_the_literal_equations(width, plain):
    y, gains, positions, prior = problem(width)
    messages = np.zeros((*prior.shape, ANTENNAS))
    with plain_torch(plain):
        detector = AntennaDetector(y, N0, gains, positions, width)
        for damping in (1.0, 0.6, 0.8):
            arrays = (each.numpy() for each in (y, gains, positions, prior))
            messages += damping * (literal_step(*arrays, messages, width) - messages)
            llr = detector.step(prior, torch.tensor(damping))
            np.testing.assert_allclose(llr, messages.sum(-1), rtol=1e-3, atol=1e-3)


@cases
@torch.no_grad()
def test_lmmse_equals_the_filter_on_the_real_antenna_vector(width, plain):
    y, gains, positions, prior = problem(width)
    with plain_torch(plain):
        matched = (gains.conj() @ y.mT).gather(1, positions) / N0
        llr = LmmseDetector(positions, width).llr(matched, gains.conj() @ gains.mT / N0, prior)

    def signature(k, bit):
        return torch.view_as_real(gains[k] * 1j ** (bit % width) / math.sqrt(width)).flatten()

    bits, signs = list(np.ndindex(*prior.shape)), torch.tanh(prior / 2)
    for k, bit in bits:
        use = positions[k, bit // width]
        left, covariance = torch.view_as_real(y[use]).flatten(), N0 / 2 * torch.eye(2 * ANTENNAS)
        for j, other in bits:
            if positions[j, other // width] == use and (j, other) != (k, bit):
                u = signature(j, other)
                left = left - signs[j, other] * u
                covariance += (1 - signs[j, other] ** 2) * torch.outer(u, u)
        expected = 2 * signature(k, bit) @ torch.linalg.solve(covariance, left)
        assert llr[k, bit].item() == pytest.approx(expected.item(), rel=1e-3, abs=1e-3)


def test_channel_estimates_equal_the_covariance_form():
    source = generator("channels")
    x, y = complex_normal((6, 3), source), complex_normal((6, 2), source)
    prior = torch.diag(torch.tensor([1.0, 0.5, 2.0])).to(x)
    gain = prior @ x.mH @ torch.linalg.inv(x @ prior @ x.mH + N0 * torch.eye(6))
    estimate = estimate_channels(x.mH @ x / N0, x.mH @ y / N0, 1 / prior.diagonal().real)
    assert torch.allclose(estimate.mean, gain @ y, atol=1e-4)
    assert torch.allclose(estimate.covariance, prior - gain @ x @ prior, atol=1e-4)


def batch(width):
    """Two frames; the second has its antennas and users reversed, and its last user absent."""
    y, gains, positions, prior = problem(width)
    present = torch.tensor([[True] * USERS, [True] * (USERS - 1) + [False]])
    gains = torch.stack([gains, gains.flip(0)]) * present[..., None]
    pairs = ([y, y.flip(1)], [positions, positions.flip(0)], [prior, -prior])
    y, positions, prior = map(torch.stack, pairs)
    return y, gains, positions, prior, present


@cases
@torch.no_grad()
def test_a_frame_of_a_padded_batch_gets_its_own_llrs(width, plain):
    def llrs(y, gains, positions, prior, present=None):
        antennas = AntennaDetector(y, N0, gains, positions, width)
        antennas.step(prior, torch.tensor(1.0))
        matched, gram = (gains.conj() @ y.mT).gather(-1, positions), gains.conj() @ gains.mT
        filtered = LmmseDetector(positions, width, present).llr(matched / N0, gram / N0, prior)
        return torch.stack([antennas.step(prior, torch.tensor(0.7)), filtered])

    y, gains, positions, prior, present = batch(width)
    with plain_torch(plain):
        together = llrs(y, gains, positions, prior, present)
        alone = llrs(y[1], gains[1, :-1], positions[1, :-1], prior[1, :-1])
    torch.testing.assert_close(together[:, 1, :-1], alone, rtol=1e-4, atol=1e-4)
    assert not together[:, 1, -1].any()


@cases
def test_the_fused_and_recomputed_gradients_equal_autograd(width, plain, monkeypatch):
    y, gains, positions, prior, _ = batch(width)
    noise, dampings = torch.tensor([N0, 2 * N0]), torch.tensor([0.9, 0.6, 0.8])
    inputs = [each.requires_grad_() for each in (y, gains, prior, noise, dampings)]

    def gradients():
        detector = AntennaDetector(y, noise, gains, positions, width)
        loss = sum(detector.step(prior, damping).sin().sum() for damping in dampings)
        return torch.autograd.grad(loss, inputs)

    with plain_torch(plain):
        found = gradients()
    monkeypatch.setattr(
        "diffura.inference.mimo.detection.recomputed", lambda step, *inputs: step(*inputs)
    )
    with plain_torch():
        torch.testing.assert_close(found, gradients(), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("plain", [True, False])
@torch.no_grad()
def test_the_sparse_products_equal_sums_over_the_symbols(plain):
    y, gains, positions, prior, _ = batch(2)
    x, where = modulate(prior, 2), torch.eye(USES, dtype=y.dtype)[positions]
    with plain_torch(plain):
        found = (superpose(x, positions, gains, USES), correlate(x, positions, y))
        found += (match(gains, positions, y),)
    expected = (
        torch.einsum("fks,fkst,fkm->ftm", x, where, gains),
        torch.einsum("fks,fkst,ftm->fkm", x.conj(), where, y),
        torch.einsum("fkm,fkst,ftm->fks", gains.conj(), where, y),
    )
    torch.testing.assert_close(found, expected)
