"""Covariance-based maximum-likelihood activity detection (Fengler et al.), by coordinate descent.

The columns of Y are CN(0, Σ) with Σ = A diag(γ) Aᴴ + n0 I. The cost is
log det Σ + tr(Σ⁻¹ Y Yᴴ) / antennas, and its minimum along one γ_k >= 0 has a closed form.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from diffura.codebooks import Codebook
from diffura.codebooks.base import MatrixView
from diffura.codebooks.conditioning import Axes
from diffura.errors import require_memory
from diffura.inference.power import power
from diffura.kernels import use_kernels

#: Passes over the working set in each round.
SWEEPS = 2
#: n0 counts as at least this share of the received power, or single precision loses Σ⁻¹.
NOISE_FLOOR = 1e-3
TINY = 1e-15


@torch.no_grad()
def covariance_ml(
    codebook: Codebook,
    y: Tensor,
    n0: float,
    rounds: int,
    newcomers: int,
    axes: Axes | None = None,
    annealing: int = 0,
) -> Tensor:
    """Each column's received energy γ at one antenna, [..., columns], from y [..., rows, antennas].

    Most γ stay zero. So a round tests all columns in one matrix product, and then descends only
    on those that are positive and on the `newcomers` others that would lower the cost most.
    With `axes`, the noise floor is set along each, so that it does not bury the weak ones.
    `annealing` more rounds come first, with a floor that falls from near the received power: with
    few antennas the cost has local minima, which a high floor smooths away.
    """
    problems, colour = y.reshape(-1, *y.shape[-2:]), y.real.new_ones(codebook.rows)
    received = power(problems).mean((1, 2))[:, None]
    if axes is not None:
        codebook, problems = MatrixView(axes.basis.mH @ codebook.dense()), axes.basis.mH @ problems
        colour = (axes.powers / axes.powers.mean()).clamp_min(1e-7)
    floors = [NOISE_FLOOR ** min((i + 1) / (annealing + 1), 1) for i in range(annealing + rounds)]
    noise = torch.stack([floor * received * colour for floor in floors], 1).clamp_min(n0)
    size = 1 if use_kernels(y) else len(problems)
    require_memory("covariance ML", 16 * size * codebook.rows * codebook.columns, y.device)
    parts = zip(problems.split(size), noise.split(size), strict=True)
    energies = torch.cat([_fit(codebook, *part, newcomers) for part in parts])
    return energies.reshape(*y.shape[:-2], -1)


def _fit(codebook: Codebook, y: Tensor, noise: Tensor, newcomers: int) -> Tensor:
    """y [problems, rows, antennas], noise [problems, rounds, rows] -> [problems, columns]."""
    _, rows, antennas = y.shape
    unit = noise[:, -1].mean(1, keepdim=True)
    root = y / (unit[..., None] * antennas).sqrt()  # of the sample covariance, in this unit
    if antennas > rows:
        root = torch.linalg.qr(root.mH, mode="r").R.mH
    identity = torch.eye(rows, dtype=y.dtype, device=y.device)
    energies = y.real.new_zeros(len(y), codebook.columns)
    support = torch.zeros(len(y), 0, dtype=torch.int64, device=y.device)
    for round_, variances in enumerate(noise.unbind(1)):
        if round_ > 0:
            width = int((energies > 0).sum(1).max())  # the round's one wait for the device
            support = _marked_first(energies > 0, width)
        in_use = energies.gather(1, support)
        weighted = codebook.select(support) * in_use.sqrt()[..., None]
        background = identity * (variances / unit)[..., None]
        factor = torch.linalg.cholesky_ex(background + weighted.mT @ weighted.conj()).L
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False).mH
        precision = whitener @ whitener.mH
        excess = _column_energy(codebook, precision @ root) / _column_energy(codebook, whitener)
        excess, best = excess.masked_fill(energies > 0, 0).topk(min(newcomers, codebook.columns))
        working, movable = torch.cat([best, support], 1), torch.cat([excess > 1, in_use > 0], 1)
        start = torch.cat([torch.zeros_like(excess), in_use], 1)
        found = descend(codebook.select(working) * movable[..., None], start, precision, root)
        energies = torch.zeros_like(energies).scatter_add(1, working, found)
    return unit * energies


def _marked_first(marked: Tensor, width: int) -> Tensor:
    """The places of the marks in bool [problems, n], in order, then others: [problems, width]."""
    places = torch.arange(marked.shape[1], 0, -1, device=marked.device)
    return (places * marked).topk(width).indices


def _column_energy(codebook: Codebook, matrix: Tensor) -> Tensor:
    """‖a_kᴴ matrix‖² for every column k."""
    products = torch.view_as_real(codebook.adjoint(matrix).mT.resolve_conj())
    return products.square().sum(-3).sum(-1)


def descend(columns: Tensor, energies: Tensor, precision: Tensor, root: Tensor) -> Tensor:
    """The energies [problems, n] after `SWEEPS` passes over `columns`, complex [problems, n, rows].

    `precision` is Σ⁻¹ at the given energies, and root rootᴴ is the sample covariance. A column of
    zeros is padding, and stays at an energy of zero.
    """
    if use_kernels(columns):
        from diffura.inference.fused.covariance_kernel import descend_in_place

        energies = energies.clone()
        for own, *parts in zip(energies, columns, precision, root.mH, strict=True):
            planes = (torch.stack([part.real, part.imag]).contiguous().numpy() for part in parts)
            descend_in_place(own.numpy(), SWEEPS, *planes)
        return energies
    found, samples = list(energies[..., None, None].unbind(1)), root.mH.resolve_conj()
    for _ in range(SWEEPS):
        for index, column in enumerate(columns[..., None].unbind(1)):
            found[index], precision = coordinate_step(column, found[index], precision, samples)
    return torch.cat(found, 1)[..., 0]


def coordinate_step(
    column: Tensor, energy: Tensor, precision: Tensor, samples: Tensor
) -> tuple[Tensor, Tensor]:
    """The best energy [problems, 1, 1] for a column [problems, rows, 1], and Σ⁻¹ with it."""
    filtered = precision @ column
    expected = (column.mH @ filtered).real.clamp_min(TINY)
    observed = vector_norm(samples @ filtered, dim=1, keepdim=True).square()
    step = torch.maximum((observed - expected) / expected.square(), -energy)
    weight = step / (1 + step * expected).clamp_min(1e-6)  # Sherman-Morrison
    return energy + step, torch.baddbmm(precision, weight * filtered, filtered.mH, alpha=-1)
