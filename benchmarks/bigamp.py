"""A BiG-AMP step against its own matrix products, and against its torch form."""

import numpy as np
import torch

from benchmarks.timing import Comparison, compare
from diffura.inference.bilinear.bigamp import BiGAMP
from diffura.inference.fused.bigamp_kernel import FusedBiGAMP
from diffura.kernels import flush_denormals
from diffura.schemes.skp import SKPEncoder, SKPReceiver, table_one
from diffura.seeding import complex_normal, generator


def _compare_step(users: int) -> list[Comparison]:
    encoder = SKPEncoder(table_one(users))
    source = generator("benchmark")
    y = 2 * complex_normal((encoder.rows, encoder.length), source)
    tuned = SKPReceiver(encoder, users).amp.start(y, 2.0, users, source)
    assert isinstance(tuned, FusedBiGAMP)
    a, x, constants = tuned.patterns, tuned.symbols, torch.from_numpy(tuned.constants)
    plain = BiGAMP(y, torch.full(y.shape, 2.0), a, x, encoder.index.segments, constants)

    def step(run: BiGAMP | FusedBiGAMP) -> None:
        run.factorise(1)
        run.update_symbols()

    pairs = [(a.T, x), (a, y), (x, y.T)]
    complex_pairs = [(left.numpy(), right.numpy()) for left, right in pairs]
    real_pairs = [(abs(left), abs(right)) for left, right in complex_pairs]

    def products() -> None:
        """Those of the equations: each of three shapes once complex and twice real."""
        for left, right in complex_pairs + 2 * real_pairs:
            np.matmul(left, right)

    what = f"BiG-AMP step, {users} users"
    return [
        compare(what, "its matrix products (NumPy)", products, lambda: step(tuned), rounds=10),
        compare(what, "plain torch", lambda: step(plain), lambda: step(tuned)),
    ]


def measure() -> list[Comparison]:
    """The sizes of Table I for 50 and 200 users."""
    with torch.no_grad(), flush_denormals():
        return [*_compare_step(50), *_compare_step(200)]
