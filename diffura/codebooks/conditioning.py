"""How far a dictionary is from a random one, and the axes along which its rows are uncorrelated."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import vector_norm

from diffura.errors import require_memory
from diffura.seeding import complex_normal, generator

#: By this factor the spread of a dictionary's eigenvalues may exceed that of a random one's.
TOLERATED = 1.3
PROBES = 32
POWER_STEPS = 20
SAMPLED_COLUMNS = 256


class Axes(NamedTuple):
    """The eigenvectors of A Aᴴ. Turning y onto them loses nothing and keeps the noise white."""

    basis: Tensor  #: unitary [rows, rows]
    powers: Tensor  #: the eigenvalues, [rows]; they sum to the number of columns
    shares: Tensor  #: each column's energy along each axis, [rows, columns]
    gram: Tensor  #: A Aᴴ, complex [rows, rows]


class _Operator(Protocol):
    """What is measured here of a `Codebook`."""

    rows: int
    columns: int

    @property
    def ill_conditioned(self) -> bool: ...
    @property
    def device(self) -> torch.device: ...
    def __call__(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...
    def select(self, indices: Tensor) -> Tensor: ...
    def principal_axes(self) -> Axes: ...


def is_ill_conditioned(codebook: _Operator) -> bool:
    """Whether the eigenvalues of A Aᴴ are more uneven than Marchenko and Pastur's law has them.

    A common mean shows in the largest one; a wide spread or a low rank in their mean square.
    """
    rows, ratio = codebook.rows, codebook.columns / codebook.rows
    like = codebook.select(torch.zeros(1, dtype=torch.int64, device=codebook.device))

    def times_gram(vectors: Tensor) -> Tensor:
        return codebook(codebook.adjoint(vectors / vector_norm(vectors, dim=0)))

    probes = times_gram(complex_normal((rows, PROBES), generator("probes")).to(like))
    if vector_norm(probes).square() / PROBES > TOLERATED * ratio * (1 + ratio):
        return True
    probes = probes[:, :2]
    for _ in range(POWER_STEPS):
        probes = times_gram(probes)
    return bool(vector_norm(probes, dim=0).max() > TOLERATED * (1 + math.sqrt(ratio)) ** 2)


def twin_share(codebook: _Operator) -> float:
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
