"""Systematic Reed-Solomon codes over GF(2^m)."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from diffura.bits import bits_to_int, int_to_bits
from diffura.codes import reed_solomon_kernel
from diffura.codes.galois_field import GaloisField
from diffura.errors import require, require_int
from diffura.kernels import use_kernels
from diffura.tensors import as_bits, as_tensor

MAX_LENGTH = 256


class ReedSolomon(nn.Module):
    """RS(length, dimension): the words c with Σⱼ wⱼ cⱼ Xⱼⁱ = 0 for i < length - dimension.

    By default the `multipliers` w are 1 and the `locators` are Xⱼ = α^(length-1-j): the shortened
    cyclic code whose first root is α⁰. At length q the first locator is zero. With dimension =
    length there are no checks.
    """

    log_distances: Tensor
    log_multipliers: Tensor
    systematic: Tensor

    def __init__(
        self,
        length: int,
        dimension: int,
        symbol_bits: int,
        locators: Sequence[int] | None = None,
        multipliers: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.field = GaloisField(symbol_bits)
        self.length = require_int("length (scheme.sections)", length, 1, MAX_LENGTH)
        self.dimension = require_int("dimension (scheme.message_symbols)", dimension, 1, length)
        self.checks = length - dimension
        self.message_bits = dimension * symbol_bits
        require(
            length <= self.field.size or self.checks == 0,
            f"a Reed-Solomon code over GF({self.field.size}) has at most {self.field.size} "
            f"symbols, not {length}; lower its length (scheme.sections) or raise symbol_bits",
        )
        points = self.field.power(torch.arange(length - 1, -1, -1, device="cpu"))
        if locators is not None:
            points = self._symbols("locators", locators, 0)
            require(len(set(locators)) == length, "the locators must be distinct")
        elif length == self.field.size:
            points[0] = 0
        distances = self.field.log[points[:, None] ^ points].fill_diagonal_(0)
        weights = self._symbols("multipliers", multipliers or [1] * length, 1)
        self.register_buffer("log_multipliers", self.field.log[weights], persistent=False)
        self.register_buffer("log_distances", distances, persistent=False)
        self.register_buffer("systematic", self.generator(), persistent=False)

    def _symbols(self, name: str, values: Sequence[int], low: int) -> Tensor:
        require(len(values) == self.length, f"there are {len(values)} {name}, not {self.length}")
        checked = [require_int(f"each of the {name}", v, low, self.field.size - 1) for v in values]
        return torch.tensor(checked, device="cpu")

    def generator(self, known: Tensor | None = None) -> Tensor:
        """The generator [..., dimension, length] that is the identity on the positions `known`.

        Any `dimension` distinct positions, int64 [..., dimension], will do; by default the first.
        """
        positions = torch.arange(self.length, device=self.log_distances.device)
        known = positions[: self.dimension] if known is None else known
        identity = known[..., None] == positions
        parity = ~identity.any(-2, keepdim=True)
        # Entry (i, j) is the Lagrange polynomial of parity position j, at Xᵢ, times wᵢ/wⱼ.
        products = (self.log_distances * parity).sum(-1) + self.log_multipliers
        exponent = products.gather(-1, known)[..., None] - products[..., None, :]
        lagrange = self.field.power(exponent - self.log_distances[known])
        return torch.where(parity, lagrange, identity.long())

    def complete(self, symbols: Tensor, known: Tensor | None = None) -> Tensor:
        """The codewords [..., length] with `symbols` [..., dimension] at the positions `known`."""
        rows = self.systematic if known is None else self.generator(known)
        terms = self.field.multiply(symbols[..., None], rows)
        return reduce(torch.bitwise_xor, terms.unbind(-2))

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """[..., message_bits] of 0/1 -> codewords, int64 [..., length]."""
        bits = as_bits(bits, self.message_bits, self.systematic.device).long()
        field, shape = self.field, (self.dimension, self.field.bits)
        if not use_kernels(bits, self):
            return self.complete(bits_to_int(bits.unflatten(-1, shape)))
        symbols = np.ascontiguousarray(bits.numpy()).reshape(*bits.shape[:-1], *shape)
        tables = (table.numpy() for table in (self.systematic, field.log, field.exp))
        words = reed_solomon_kernel.encode(symbols.reshape(-1, *shape), *tables)
        return torch.from_numpy(words.reshape(*bits.shape[:-1], self.length))

    def message(self, words: Tensor | ArrayLike) -> Tensor:
        """The inverse of `encode`."""
        words = as_tensor("words", words, ("...", self.length), self.systematic.device).long()
        return int_to_bits(words[..., : self.dimension], self.field.bits).flatten(-2)
