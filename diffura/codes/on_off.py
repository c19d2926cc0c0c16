"""On-off patterns: a word's symbols take one position in each of equal stretches of a frame."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from diffura.errors import require, require_int, require_memory
from diffura.kernels import use_kernels
from diffura.seeding import generator

MAX_BITS = 24
_SHIFTS = 64


class OnOffPatterns(nn.Module):
    """2^`bits` patterns, each of `length` among `uses` real positions, made on demand.

    Pattern `row · shifts + shift` is its row's pattern, turned by `shift` within every stretch. A
    row is the sum of a coarse and a fine random offset, so about 2 √rows patterns are stored. Two
    patterns of one row never meet, and any other two meet as independent random ones would.
    """

    coarse: Tensor
    fine: Tensor
    starts: Tensor

    def __init__(self, bits: int, length: int, uses: int, seed: int = 0) -> None:
        super().__init__()
        self.bits = require_int("pattern_bits", bits, 1, MAX_BITS)
        self.length = require_int("a pattern's length", length)
        self.uses = require_int("the real channel uses", uses)
        self.count, self.width = 1 << bits, uses // length
        require(
            self.width >= 2,
            f"patterns of {length} symbols need at least {length} complex channel uses, "
            f"not {uses // 2}",
        )
        self.shifts = max(1, min(_SHIFTS, self.width, self.count // _SHIFTS))
        self.rows = -(-self.count // self.shifts)
        side = math.isqrt(self.rows - 1) + 1
        source = generator("on-off patterns", require_int("pattern_seed", seed, 0))
        for name in ("coarse", "fine"):
            offsets = torch.randint(self.width, (side, length), generator=source, device="cpu")
            self.register_buffer(name, offsets, persistent=False)
        starts = self.width * torch.arange(length, device="cpu")
        self.register_buffer("starts", starts, persistent=False)

    def positions(self, index: Tensor) -> Tensor:
        """int64 [...] -> the patterns' positions, int64 [..., length], rising."""
        if use_kernels(index):
            from diffura.codes.on_off_kernel import positions

            return positions(index, self.coarse, self.fine, self.shifts, self.width)
        row, side = index // self.shifts, len(self.fine)
        offsets = self.coarse[row // side] + self.fine[row % side]
        return (offsets + (index % self.shifts)[..., None]) % self.width + self.starts

    def superpose(self, positions: Tensor, symbols: Tensor) -> Tensor:
        """The sum of words, both [..., words, length], as a frame [..., uses]."""
        frame = symbols.new_zeros(*symbols.shape[:-2], self.uses)
        return frame.scatter_add(-1, positions.flatten(-2), symbols.flatten(-2))

    def moments(self, index: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """`superpose` of both, [frames, words, length], on the patterns `index` [frames, words]."""
        if use_kernels(mean, self):
            from diffura.codes.on_off_kernel import moments

            tables = (self.coarse, self.fine, self.shifts, self.width)
            return moments(index, mean, variance, *tables, self.uses)
        positions = self.positions(index)
        return self.superpose(positions, mean), self.superpose(positions, variance)

    def read(self, frame: Tensor, positions: Tensor) -> Tensor:
        """The adjoint of `superpose`: [..., uses] -> [..., words, length]."""
        return frame.gather(-1, positions.flatten(-2)).view(positions.shape)

    def totals(self, values: Tensor, groups: Tensor | None = None) -> Tensor:
        """Each pattern's sum of `values` over its positions: [frames, uses] -> [frames, count].

        With `groups`, int64 [rows], `values` is [frames, groups, uses], and the patterns of a row
        read the values of its group.
        """
        if groups is None:
            values, groups = values[:, None], self.starts.new_zeros(self.rows)
        used = self.length * self.width
        stretches = values[..., :used].unflatten(-1, (self.length, self.width))
        if use_kernels(values, self):
            from diffura.codes.on_off_kernel import totals

            sums = totals(stretches, self.coarse, self.fine, groups, self.shifts)
            return sums.flatten(1)[:, : self.count]
        size = 8 * values.numel() * self.shifts + 24 * self.rows * self.length
        require_memory("scoring all patterns", size, values.device)
        wrapped = torch.cat([stretches, stretches[..., : self.shifts - 1]], -1)
        windows = wrapped.unfold(-1, self.shifts, 1).movedim(0, -2).flatten(0, 2).flatten(1)
        unturned = self.positions(self.shifts * torch.arange(self.rows, device=values.device))
        sums = embedding_bag(unturned + used * groups[:, None], windows, mode="sum")
        return sums.unflatten(1, (-1, self.shifts)).movedim(1, 0).flatten(1)[:, : self.count]


def to_real(samples: Tensor) -> Tensor:
    """Complex [..., uses] -> real [..., 2 uses]: each sample's real part, then its imaginary."""
    return torch.view_as_real(samples).flatten(-2)


def to_complex(frame: Tensor) -> Tensor:
    """The inverse of `to_real`."""
    return torch.view_as_complex(frame.unflatten(-1, (-1, 2)).contiguous())
