"""The squared modulus, as every algorithm here takes it."""

from torch import Tensor


def power(x: Tensor) -> Tensor:
    """|x|², with a finite gradient at zero."""
    return x.real.square() + x.imag.square()
