"""K-means on many small point sets at once. It draws no random numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

#: Lloyd's iteration stops here if the labels still move.
MAX_ITERATIONS = 20


class Clusters(NamedTuple):
    """A partition of each point set."""

    centres: Tensor  #: [sets, clusters, dimensions]
    labels: Tensor  #: int64 [sets, points]


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    """[..., points, dimensions] and [..., centres, dimensions] -> [..., points, centres]."""
    # The form with a matrix product cancels badly for tight clusters far from the origin.
    return torch.cdist(points, centres, compute_mode="donot_use_mm_for_euclid_dist").square()


def kmeans(
    points: Tensor, clusters: int, restarts: int = 1, members: Tensor | None = None
) -> Clusters:
    """Cluster each set of `points` [sets, points, dimensions], or only its `members` (bool).

    Restart r seeds with the r-th member from the end, and then with the farthest point each time.
    The restart with the least squared error wins. A cluster that runs empty keeps its centre.
    """
    weights = torch.ones_like(points[..., 0]) if members is None else members.to(points.dtype)
    position = torch.arange(1, points.shape[1] + 1, device=points.device)
    first = (weights * position).topk(min(restarts, points.shape[1])).indices  # [sets, restarts]
    points, weights = points[:, None], weights[:, None]

    centres = points.take_along_dim(first[..., None, None], 2)
    for _ in range(clusters - 1):
        farthest = (squared_distances(points, centres).amin(-1) * weights).argmax(-1)
        centres = torch.cat([centres, points.take_along_dim(farthest[..., None, None], 2)], 2)

    distance, labels = squared_distances(points, centres).min(-1)
    names = torch.arange(clusters, device=points.device)[:, None]
    # Settled labels stay as they are, so only a CPU, which can look at them for free, stops early.
    may_look = points.device.type == "cpu" and not torch.compiler.is_compiling()
    for _ in range(MAX_ITERATIONS):
        share = (labels[:, :, None] == names) * weights[:, :, None]
        size = share.sum(-1, keepdim=True)
        centres = torch.where(size > 0, share @ points / size.clamp_min(1), centres)
        previous = labels
        distance, labels = squared_distances(points, centres).min(-1)
        if may_look and not ((labels != previous) * weights).any():
            break

    best = (distance * weights).sum(-1).argmin(-1)
    sets = torch.arange(len(best), device=best.device)
    return Clusters(centres[sets, best], labels[sets, best])
