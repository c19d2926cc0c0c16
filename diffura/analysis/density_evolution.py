"""Density evolution of peeling on a sparse graph whose slots resolve up to `order` users.

Equation numbers are those of Liu and Wang, IEEE JSAC 2022, Section IV. A load is users per slot.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from diffura.errors import require, require_int, require_real

#: One degree, or the share of users with each degree: {degree: fraction} or [Γ_1, Γ_2, ...].
Degrees = int | Mapping[int, float] | Sequence[float]

MAX_DEGREE = 64
MAX_ORDER = 64
#: Peeling has converged when less than this share of the edges is left.
TOLERANCE = 1e-5


def degree_fractions(degrees: Degrees, name: str = "degrees") -> list[float]:
    """Check a degree distribution, and return it as [Γ_1, Γ_2, ...]."""
    given: Mapping[object, object]
    if isinstance(degrees, Mapping):  # JSON and some command lines make the keys strings
        given = {int(d) if str(d).isdecimal() else d: share for d, share in degrees.items()}
    elif isinstance(degrees, Sequence) and not isinstance(degrees, str):
        given = dict(enumerate(degrees, 1))
    else:
        given = {degrees: 1.0}
    shares = {
        require_int(f"a degree in {name}", degree, 1, MAX_DEGREE): require_real(
            f"a fraction in {name}", share, 0, 1
        )
        for degree, share in given.items()
    }
    total = sum(shares.values())
    require(abs(total - 1) < 1e-3, f"the fractions of {name} must sum to 1, not {total:g}")
    return [shares.get(degree, 0.0) / total for degree in range(1, max(shares) + 1)]


class DensityEvolution(nn.Module):
    """The recursions (45), (47), (49) and (53)-(55), in double precision and differentiable."""

    def __init__(self, order: int = 1, iterations: int = 100) -> None:
        super().__init__()
        self.order = require_int("order", order, 1, MAX_ORDER)
        self.iterations = require_int("iterations", iterations, 1, 1_000_000)

    def forward(self, fractions: Tensor, load: Tensor) -> Tensor:
        """The share of edges left, z_0 = 1 to z_N: [..., iterations + 1].

        `fractions` [..., degrees] holds Γ_1, Γ_2, ..., and `load` [...] broadcasts against it.
        """
        degree = torch.arange(1, fractions.shape[-1] + 1, device=fractions.device)
        edges = fractions.double() * degree
        mean_degree = edges.sum(-1)  # (51)
        edge_fractions = edges / mean_degree[..., None]  # λ, from (50)
        crowd, others = mean_degree * load, degree - 1
        order = crowd.new_tensor(self.order)
        left = [torch.ones_like(crowd)]
        for _ in range(self.iterations):
            # The other unpruned edges of a slot are Poisson, which sums (44), (46) and (48).
            blocked = torch.special.gammainc(order, (crowd * left[-1]).clamp_min(1e-100))
            left.append((edge_fractions * blocked[..., None] ** others).sum(-1))
        return torch.stack(left, -1)

    def threshold(self, fractions: Tensor, resolution: float = 1e-7) -> Tensor:
        """The highest load that converges, to within `resolution` below: [..., degrees] -> [...].

        It is differentiable in `fractions`, by the implicit function theorem on z_N = tolerance.
        """
        with torch.no_grad():
            low, width = self._bracket(fractions, resolution)
        if not (fractions.requires_grad and torch.is_grad_enabled()):
            return low
        # Just above the threshold, z_N has not underflowed.
        load = (low + width).requires_grad_()
        last = self(fractions, load)[..., -1]
        (slope,) = torch.autograd.grad(last.sum(), load, retain_graph=True)
        return low - (last - last.detach()) / slope.clamp_min(1e-30)

    def _bracket(self, fractions: Tensor, resolution: float) -> tuple[Tensor, float]:
        """Narrow down on the threshold, 16 times a round. A slot frees at most `order` users."""
        low, width = torch.zeros_like(fractions[..., 0], dtype=torch.float64), float(self.order)
        grid = torch.arange(1, 16, dtype=torch.float64, device=fractions.device)
        while width > resolution:
            width /= 16
            last = self(fractions[..., None, :], low[..., None] + width * grid)[..., -1]
            low = low + width * (last < TOLERANCE).sum(-1).double()
        return low, width


def peeling_threshold(
    degrees: Degrees, order: int = 1, *, iterations: int = 100, step: float = 0.01
) -> float:
    """The highest multiple of `step` users per slot at which peeling converges in `iterations`.

    `degrees` gives node fractions, and `order` the most users that a slot resolves.
    """
    step = require_real("step", step, 1e-6, 1)
    fractions = torch.tensor(degree_fractions(degrees), dtype=torch.float64, device="cpu")
    exact = DensityEvolution(order, iterations).threshold(fractions, step * 1e-5).item()
    return round(math.floor(exact / step) * step, 10)


def search_degrees(
    order: int, max_degree: int = 5, generations: int = 70, seed: int = 0
) -> dict[int, float]:
    """The node fractions with the best threshold that differential evolution finds.

    Degree 1 is left out, since its edges are never pruned.
    """
    from scipy.optimize import differential_evolution

    evolution = DensityEvolution(order)

    def normalised(weights: np.ndarray) -> Tensor:
        kept = torch.as_tensor(weights.T, device="cpu").clamp_min(0) + 1e-12
        return nn.functional.pad(kept / kept.sum(-1, keepdim=True), (1, 0))

    result = differential_evolution(
        lambda weights: -evolution.threshold(normalised(weights), 1e-3).numpy(),
        # The margin below zero lets a fraction be exactly zero.
        [(-0.2, 1.0)] * (require_int("max_degree", max_degree, 2, MAX_DEGREE) - 1),
        maxiter=require_int("generations", generations),
        popsize=8,
        tol=1e-4,
        rng=require_int("seed", seed, 0),
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return {d: share for d, share in enumerate(normalised(result.x).tolist(), 1) if share > 1e-9}
