"""The tree code of Amalladinne et al.: sections that are stitched together by random parity."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.bits import bits_to_int, int_to_bits
from diffura.errors import require, require_int, require_memory
from diffura.seeding import generator, random_bits

MAX_SECTION_BITS = 24
MAX_SECTIONS = 256


class Candidates(NamedTuple):
    """The distinct symbols that may have been sent in one section."""

    symbols: Tensor  #: int64 [candidates]
    scores: Tensor  #: [candidates]; higher is likelier


class TreeCode(nn.Module):
    """Section j holds `data_bits[j]` message bits, then parity of all earlier message bits.

    The first section has no parity, so `data_bits[0]` is the width of every section.
    """

    parity_matrix: Tensor

    def __init__(self, data_bits: Sequence[int], seed: int = 0) -> None:
        super().__init__()
        self.sections = require_int("the number of sections", len(data_bits), 1, MAX_SECTIONS)
        width = require_int("the first section's data bits", data_bits[0], 1, MAX_SECTION_BITS)
        self.section_bits = width
        self.data_bits = [require_int("a section's data bits", n, 0, width) for n in data_bits]
        self.offsets = [0, *accumulate(self.data_bits)]
        self.message_bits = self.offsets[-1]
        source = generator("tree code", require_int("the tree code's seed", seed, 0))
        matrix = random_bits((self.message_bits, self.sections, width), source)
        for section, data in enumerate(self.data_bits):
            matrix[self.offsets[section] :, section] = 0
            matrix[:, section, :data] = 0
        self.register_buffer("parity_matrix", matrix.float(), persistent=False)

    def _parities(self, bits: Tensor, first: int = 0) -> Tensor:
        """What message bits [..., n], from position `first`, add to each section's parity."""
        rows = self.parity_matrix[first : first + bits.shape[-1]]
        return bits_to_int(torch.tensordot(bits.to(rows), rows, 1).long() & 1)

    def forward(self, bits: Tensor) -> Tensor:
        """[..., message_bits] of 0/1 -> the sections' symbols, int64 [..., sections]."""
        data = [
            bits_to_int(part) << (self.section_bits - part.shape[-1])
            for part in bits.split(self.data_bits, -1)
        ]
        return torch.stack(data, -1) | self._parities(bits)

    def message(self, symbols: Tensor) -> Tensor:
        """The inverse of `forward`: int64 [..., sections] -> [..., message_bits] of 0/1."""
        bits = int_to_bits(symbols, self.section_bits)
        return torch.cat([bits[..., j, :data] for j, data in enumerate(self.data_bits)], -1)

    def stitch(self, lists: Sequence[Candidates], max_paths: int) -> tuple[Tensor, Tensor]:
        """The codewords whose every symbol is listed: int64 [words, sections], and their scores.

        Where more than `max_paths` paths pass the checks so far, those with the highest sum of
        scores go on. So time and memory are at most in proportion to max_paths x list length.
        """
        require(len(lists) == self.sections, f"{len(lists)} lists for {self.sections} sections")
        longest = max(len(each.symbols) for each in lists)
        require_memory(f"{max_paths} tree paths", max_paths * 40 * (longest + self.sections))
        expected = lists[0].symbols.new_zeros(1, self.sections)  # the parity that each path needs
        totals = lists[0].scores.new_zeros(1)
        branches = []
        for section, (symbols, scores) in enumerate(lists):
            data = self.data_bits[section]
            parity = symbols & ((1 << (self.section_bits - data)) - 1)
            parents, children = (expected[:, :1] == parity).nonzero(as_tuple=True)
            totals = totals[parents] + scores[children]
            if len(totals) > max_paths:
                totals, kept = totals.topk(max_paths, sorted=False)
                parents, children = parents[kept], children[kept]
            bits = int_to_bits(symbols, self.section_bits)[:, :data]
            added = self._parities(bits, self.offsets[section])[:, section + 1 :]
            expected = expected[parents, 1:] ^ added[children]
            branches.append((parents, symbols[children]))
        paths, words = torch.arange(len(totals), device=totals.device), []
        for parents, symbols in reversed(branches):
            words.append(symbols[paths])
            paths = parents[paths]
        return torch.stack(words[::-1], -1), totals

    def decode(
        self, lists: Sequence[Candidates], count: int, max_paths: int, rank_ambiguous: bool = False
    ) -> Tensor:
        """The best-scored stitched messages, [at most count, message_bits].

        As published, a first symbol from which several words grow gives no message. With
        `rank_ambiguous` all words compete: a wrong one borrows its symbols from right ones, so
        those that share their symbols with the fewest others come first.
        """
        words, scores = self.stitch(lists, max_paths)
        words = words[scores.argsort(descending=True, stable=True)]
        if rank_ambiguous:
            share = torch.stack([1 / _multiplicity(symbols) for symbols in words.mT]).sum(0)
            words = words[share.argsort(descending=True, stable=True)]
        else:
            words = words[_multiplicity(words[:, 0]) == 1]
        return self.message(words[:count])


def _multiplicity(values: Tensor) -> Tensor:
    """How often each entry of a vector occurs in it."""
    _, group, sizes = values.unique(return_inverse=True, return_counts=True)
    return sizes[group]
