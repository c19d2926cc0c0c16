"""How far a dictionary is from a random one, and the axes along which its rows are uncorrelated."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from diffura.errors import require_memory
from diffura.seeding import complex_normal, generator

if TYPE_CHECKING:
    from diffura.codebooks.base import Codebook

#: A largest singular value this many times a random dictionary's makes one ill-conditioned.
TOLERATED = 1.15
POWER_STEPS = 20
SAMPLED_COLUMNS = 256


class Axes(NamedTuple):
    """The eigenvectors of A Aᴴ. Turning y onto them loses nothing and keeps the noise white."""

    basis: Tensor  #: unitary [rows, rows]
    powers: Tensor  #: the eigenvalues, [rows]; they sum to the number of columns
    shares: Tensor  #: each column's energy along each axis, [rows, columns]
    gram: Tensor  #: A Aᴴ, complex [rows, rows]


def is_ill_conditioned(codebook: "Codebook") -> bool:
    """Whether some direction holds far more of the columns' energy than chance puts there.

    A wide spread of singular values, a common mean and a low rank all show in the largest one.
    """
    like = codebook.select(torch.zeros(1, dtype=torch.int64, device=codebook.device))
    probes = complex_normal((codebook.rows, 2), generator("power iteration")).to(like)
    for _ in range(POWER_STEPS):
        probes = codebook(codebook.adjoint(probes / vector_norm(probes, dim=0)))
    random = 1 + math.sqrt(codebook.columns / codebook.rows)  # Marchenko and Pastur's edge
    return math.sqrt(vector_norm(probes, dim=0).max()) > TOLERATED * random


def twin_share(codebook: "Codebook") -> float:
    """The share of columns that are five times nearer to another than chance has it, by sample.

    Columns are compared after whitening, so a mean that they have in common does not count.
    """
    rows, columns = codebook.rows, codebook.columns
    order = torch.randperm(columns, generator=generator("twins"), device="cpu")
    sample = order[: min(SAMPLED_COLUMNS, max(2**22 // columns, 16))].to(codebook.device)
    chosen = codebook.select(sample).mT
    if codebook.ill_conditioned:
        axes = codebook.principal_axes()
        weights = 1 / (axes.powers + 1e-4 * axes.powers.mean())
        chosen, energies = axes.basis * weights @ (axes.basis.mH @ chosen), weights @ axes.shares
    else:
        energies = chosen.real.new_ones(columns)
    likeness = codebook.adjoint(chosen).abs().square() / (energies[:, None] * energies[sample])
    nearest = 1 - likeness.scatter(0, sample[None], 0.0).amax(0)
    by_chance = columns ** (-1 / max(rows - 1, 1))
    return float((nearest < by_chance / 5).float().mean())


def principal_axes(matrix: Tensor, responses: Tensor | None = None) -> Axes:
    """The axes of a matrix [rows, columns], or of its copies diag(Rₚ) A for `responses` R.

    R is complex [rows, taps]. The weak axes need double precision, so the host finds them.
    """
    rows, columns = matrix.shape
    require_memory(f"whitening a {rows} x {columns} codebook", 64 * rows * (rows + columns))
    exact = matrix.cpu().to(torch.complex128)
    taps = torch.ones_like(exact[:, :1]) if responses is None else responses.cpu().to(exact)
    gram = exact @ exact.mH
    basis = torch.linalg.eigh(gram * (taps @ taps.mH)).eigenvectors
    shares = exact.real.new_zeros(rows, columns)
    for tap in taps.mT:
        shares += (basis.mH * tap @ exact).abs().square() / taps.shape[1]
    real = matrix.real
    return Axes(basis.to(matrix), shares.sum(1).to(real), shares.to(real), gram.to(matrix))
