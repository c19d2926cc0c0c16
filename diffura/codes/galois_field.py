"""Arithmetic in GF(2^m) on int64 tensors, from logarithm tables. Addition is XOR."""

from functools import cache

import torch
from torch import Tensor, nn

from diffura.errors import require_int

MAX_SYMBOL_BITS = 16


@cache
def _powers(bits: int) -> tuple[int, ...]:
    """α⁰, ..., α^(2^bits - 2), in the representation of `galois.GF(2**bits)`."""
    import galois  # takes seconds

    threads = torch.get_num_threads()
    modulus = int(galois.conway_poly(2, bits))
    torch.set_num_threads(threads)  # galois starts numba's OpenMP pool, which resets the count
    powers = [1]
    for _ in range(2**bits - 2):
        doubled = powers[-1] << 1
        powers.append(doubled ^ modulus if doubled >> bits else doubled)
    return tuple(powers)


class GaloisField(nn.Module):
    """The field with `size` = 2^bits elements."""

    exp: Tensor
    log: Tensor

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = require_int("symbol_bits", bits, 1, MAX_SYMBOL_BITS)
        self.size = 1 << bits
        order = self.size - 1
        powers = torch.tensor(_powers(bits), device="cpu")
        # The logarithm of zero is so large that any sum with it lands among the zeros of `exp`.
        log = powers.new_full((self.size,), 2 * order)
        log[powers] = torch.arange(order, device="cpu")
        exp = torch.cat([powers, powers, powers.new_zeros(2 * order + 1)])
        self.register_buffer("exp", exp, persistent=False)
        self.register_buffer("log", log, persistent=False)

    def power(self, exponent: Tensor) -> Tensor:
        """α to any whole power."""
        return self.exp[exponent % (self.size - 1)]

    def multiply(self, a: Tensor, b: Tensor) -> Tensor:
        """The product, with broadcasting."""
        return self.exp[self.log[a] + self.log[b]]
