"""Random generators derived from labels, so that no stream depends on another."""

import hashlib

import torch
from torch import Tensor


def derive_seed(*labels: int | float | str) -> int:
    """Hash the labels into a 63-bit seed whose every bit depends on every label."""
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1


def generator(*labels: int | float | str) -> torch.Generator:
    """A CPU generator for these labels. Draws are made on the CPU, so devices agree."""
    return torch.Generator(device="cpu").manual_seed(derive_seed(*labels))


def complex_normal(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    """CN(0, 1) samples, complex64 on the CPU."""
    return torch.randn(shape, dtype=torch.complex64, generator=source, device="cpu")


def random_bits(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    """Uniform 0/1 samples, int64 on the CPU."""
    return torch.randint(2, shape, generator=source, device="cpu")
