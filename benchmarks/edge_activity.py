"""Per-edge activity detection on 4096 columns, 100 rows and 30 antennas."""

import torch

from benchmarks.timing import Comparison, compare
from diffura.codebooks import GaussianCodebook
from diffura.inference.activity.edge import EdgeActivityDetector
from diffura.kernels import flush_denormals, plain_torch
from diffura.seeding import complex_normal, generator

STEPS, USERS = 5, 50


@torch.no_grad()
@flush_denormals()
def measure() -> list[Comparison]:
    """Against the torch path."""
    codebook, source = GaussianCodebook(100, 4096), generator("edge benchmark")
    y = codebook.dense()[:, :USERS] @ complex_normal((USERS, 30), source)
    y += 0.1 * complex_normal((100, 30), source)
    detector = EdgeActivityDetector(STEPS)

    def detect() -> object:
        return detector(y, codebook, torch.tensor(0.01), USERS / 4096)

    what = f"per-edge detection, 4096 x 100 x 30, {STEPS} steps"
    return [compare(what, "plain torch", plain_torch()(detect), detect)]
