"""The two losses that train the degree distribution."""

from collections.abc import Callable

import torch
from torch import Tensor

from diffura.analysis.density_evolution import DensityEvolution
from diffura.parameters import Simplex

#: The share of the users that a probe of the simulated loss moves to one degree.
PROBE_SHARE = 0.15


def evolved_loss(degrees: Simplex, order: int) -> Tensor:
    """Minus the asymptotic threshold of peeling slots with up to `order` messages.

    Any share of degree 1 makes the threshold zero, and its gradient too. So it is taken for the
    other degrees, and counts for their share of the users.
    """
    fractions = degrees.value()
    others = torch.nn.functional.pad(fractions[1:] + 1e-12, (1, 0))
    threshold = DensityEvolution(order).threshold(others / others.sum())
    return -(1 - fractions[0]) * threshold.to(fractions)


def simulated_loss(degrees: Simplex, error: Tensor, error_again: Callable[[], Tensor]) -> Tensor:
    """The `error` of some frames, with finite differences for its gradient.

    A message picks its degree by a step function, so there is nothing to differentiate.
    `error_again` sends the same frames, and is called with more, and with less, of each degree.
    """

    def error_at(fractions: Tensor) -> Tensor:
        saved, degrees.raw.data = degrees.raw.data, fractions
        try:
            return error_again()
        finally:
            degrees.raw.data = saved

    with torch.no_grad():
        centre, slopes = degrees.value(), []
        corners = torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
        for corner, share in zip(corners, centre.tolist(), strict=True):
            back = min(PROBE_SHARE, share / max(1 - share, 1e-6))
            more = error_at(centre + PROBE_SHARE * (corner - centre))
            less = error_at(centre - back * (corner - centre)) if back else error
            slopes.append((more - less) / (PROBE_SHARE + back))
    return error + (degrees.value() - centre) @ torch.stack(slopes).to(centre)
