"""Covariance-based maximum-likelihood activity detection (Fengler et al.), by coordinate descent.

The columns of Y are CN(0, Σ) with Σ = A diag(γ) Aᴴ + n0 I. The cost is
log det Σ + tr(Σ⁻¹ Y Yᴴ) / antennas, and its minimum along one γ_k >= 0 has a closed form.
"""

import math

import torch
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.inference.denoisers import power
from diffura.kernels import use_kernels

#: Passes over the working set in each round.
SWEEPS = 2
#: n0 counts as at least this share of the received power, or single precision loses Σ⁻¹.
NOISE_FLOOR = 1e-3


@torch.no_grad()
def covariance_ml(codebook: Codebook, y: Tensor, n0: float, rounds: int, newcomers: int) -> Tensor:
    """Each column's received energy γ at one antenna, [columns], from y, complex [rows, antennas].

    Most γ stay zero. So a round tests all columns in one matrix product, and then descends only
    on those that are positive and on the `newcomers` others that would lower the cost most.
    """
    rows, antennas = y.shape
    n0 = max(n0, NOISE_FLOOR * float(power(y).mean()))
    root = y / math.sqrt(n0 * antennas)  # of the sample covariance, in units where n0 is 1
    if antennas > rows:
        root = torch.linalg.qr(root.mH, mode="r").R.mH
    identity = torch.eye(rows, dtype=y.dtype, device=y.device)
    energies = y.real.new_zeros(codebook.columns)
    for _ in range(rounds):
        support = energies.nonzero()[:, 0]
        weighted = codebook.select(support).mT * energies[support].sqrt()
        factor = torch.linalg.cholesky(identity + weighted @ weighted.mH)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False).mH
        precision = whitener @ whitener.mH
        excess = _column_energy(codebook, precision @ root) / _column_energy(codebook, whitener)
        excess, best = excess.index_fill(0, support, 0).topk(min(newcomers, codebook.columns))
        working = torch.cat([best[excess > 1], support])
        energies[working] = descend(codebook.select(working), energies[working], precision, root)
    return n0 * energies


def _column_energy(codebook: Codebook, matrix: Tensor) -> Tensor:
    """‖a_kᴴ matrix‖² for every column k."""
    products = torch.view_as_real(codebook.adjoint(matrix).mT.resolve_conj())
    return products.square().sum(0).sum(-1)


def descend(columns: Tensor, energies: Tensor, precision: Tensor, root: Tensor) -> Tensor:
    """The energies [n] after `SWEEPS` passes over `columns`, complex [n, rows].

    `precision` is Σ⁻¹ at the given energies, and root rootᴴ is the sample covariance.
    """
    energies = energies.clone()
    if use_kernels(columns):
        from diffura.inference.covariance_kernel import descend_in_place

        planes = (
            torch.stack([part.real, part.imag]).contiguous().numpy()
            for part in (columns, precision, root.mH)
        )
        descend_in_place(energies.numpy(), SWEEPS, *planes)
        return energies
    for _ in range(SWEEPS):
        for index, column in enumerate(columns):
            filtered = precision @ column
            expected, observed = torch.vdot(column, filtered).real, power(root.mH @ filtered).sum()
            step = torch.maximum((observed - expected) / expected.square(), -energies[index])
            energies[index] += step
            weight = step / (1 + step * expected).clamp_min(1e-6)  # Sherman-Morrison
            precision = precision - weight * torch.outer(filtered, filtered.conj())
    return energies
