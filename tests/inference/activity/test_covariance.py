import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from diffura.codebooks import GaussianCodebook
from diffura.inference.activity.covariance import covariance_ml
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator

ACTIVE = [3, 17, 30, 41]


def observe(antennas, n0):
    codebook, source = GaussianCodebook(12, 48), generator("covariance", antennas)
    signal = codebook.dense()[:, ACTIVE] @ complex_normal((4, antennas), source)
    return codebook, signal + n0**0.5 * complex_normal((12, antennas), source)


@pytest.mark.parametrize("antennas", [5, 40])
def test_it_reaches_the_minimum_that_a_general_optimiser_finds(antennas):
    codebook, y = observe(antennas, 0.1)
    a, samples = codebook.dense().numpy().astype(complex), y.numpy().astype(complex)

    def cost(energies):
        covariance = (a * energies) @ a.conj().T + 0.1 * np.eye(12)
        fit = np.trace(np.linalg.solve(covariance, samples @ samples.conj().T)).real / antennas
        return np.linalg.slogdet(covariance)[1] + fit

    best = minimize(cost, np.full(48, 0.1), bounds=[(0, None)] * 48)
    energies = covariance_ml(codebook, y, 0.1, rounds=20, newcomers=12).numpy()
    assert cost(energies) <= best.fun + 1e-4
    np.testing.assert_allclose(energies, best.x, atol=5e-3)


def test_the_kernel_agrees_with_torch():
    codebook, y = observe(6, 0.1)
    tuned = covariance_ml(codebook, y, 0.1, 3, 12)
    with plain_torch():
        torch.testing.assert_close(
            tuned, covariance_ml(codebook, y, 0.1, 3, 12), atol=1e-3, rtol=1e-3
        )


def test_no_noise_and_no_signal_are_handled():
    codebook, y = observe(8, 1e-10)
    assert (covariance_ml(codebook, y, 1e-10, 3, 12) > 0.1).nonzero()[:, 0].tolist() == ACTIVE
    assert not covariance_ml(codebook, 0 * y, 0.1, 3, 12).any()


def test_a_batch_with_unequal_supports_equals_its_problems_alone():
    codebook, y = observe(6, 0.1)
    batch = torch.stack([y, 0 * y, 0.3 * y.flip(0), y.roll(1, 0)]).unflatten(0, (2, 2))
    alone = [covariance_ml(codebook, each, 0.1, 2, 12, annealing=1) for each in batch.flatten(0, 1)]
    with plain_torch():
        together = covariance_ml(codebook, batch, 0.1, 2, 12, annealing=1)
    torch.testing.assert_close(together.flatten(0, 1), torch.stack(alone), atol=2e-3, rtol=1e-3)
