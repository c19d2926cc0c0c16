"""Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss)."""

import torch
from torch import Tensor

from diffura.codebooks import Codebook


@torch.no_grad()
def simultaneous_omp(codebook: Codebook, y: Tensor, picks: int) -> Tensor:
    """The columns that explain y, complex [problems, rows, antennas]: int64 [problems, picks].

    Each pick is the new column with the most energy in its correlation with the residual, which
    is y less its projection on the picks so far.
    """
    picks = min(picks, codebook.rows, codebook.columns)
    correlation = codebook.adjoint(y).mT.resolve_conj().contiguous()  # columns last
    basis = y.new_zeros(len(y), picks, codebook.rows)
    chosen = torch.zeros(len(y), picks, dtype=torch.int64, device=y.device)
    for pick in range(picks):
        chosen[:, pick] = _energy(correlation).scatter(1, chosen[:, :pick], -1).argmax(1)
        direction = codebook.select(chosen[:, pick])[:, None]
        for _ in range(2):  # Gram-Schmidt, twice for its rounding
            direction = direction - direction @ basis[:, :pick].mH @ basis[:, :pick]
        direction = direction / torch.linalg.vector_norm(direction, dim=2, keepdim=True).clamp(1e-4)
        basis[:, pick] = direction[:, 0]
        removed = (direction.conj() @ y).mT  # [problems, antennas, 1]
        correlation.addcmul_(removed, codebook.adjoint(direction.mT).mT, value=-1)
    return chosen


def _energy(correlation: Tensor) -> Tensor:
    """Complex [problems, antennas, columns] -> the sum of squares over the antennas."""
    pairs = torch.view_as_real(correlation)
    if not pairs.is_cpu:
        return pairs.square().sum((1, 3))
    energy = torch.zeros_like(pairs[:, 0])
    for parts in pairs.unbind(1):  # no temporary outgrows the cache
        energy.addcmul_(parts, parts)
    return energy[..., 0] + energy[..., 1]
