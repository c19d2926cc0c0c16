"""Covariance ML on one slot of the default coded compressed sensing frame."""

import torch

from benchmarks.timing import Comparison, compare
from diffura.codebooks import GaussianCodebook
from diffura.inference.activity.covariance import covariance_ml
from diffura.kernels import plain_torch
from diffura.seeding import complex_normal, generator


def measure() -> list[Comparison]:
    """The fused coordinate descent against the torch loop."""
    codebook, source = GaussianCodebook(100, 4096), generator("covariance benchmark")
    y = codebook.select(torch.arange(50)).mT @ complex_normal((50, 30), source)
    y = y + 0.1 * complex_normal((100, 30), source)

    def detect(plain: bool) -> None:
        with plain_torch(plain):
            covariance_ml(codebook, y, 0.01, rounds=3, newcomers=100)

    what = "covariance ML, 4096 x 100 x 30"
    return [compare(what, "plain torch", lambda: detect(True), lambda: detect(False))]
