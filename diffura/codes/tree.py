"""The tree code of Amalladinne et al.: sections that are stitched together by random parity."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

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
        symbols, scores = self._as_batch(lists)
        places, totals = self._paths(symbols, scores, max_paths)
        return symbols.gather(2, places)[0].mT, totals[0]

    def decode(
        self, lists: Sequence[Candidates], count: int, max_paths: int, rank_ambiguous: bool = False
    ) -> Tensor:
        """`decode_batch` on one frame's lists: [at most count, message_bits]."""
        bits, valid = self.decode_batch(*self._as_batch(lists), count, max_paths, rank_ambiguous)
        return bits[valid]

    def decode_batch(
        self,
        symbols: Tensor,
        scores: Tensor,
        count: int,
        max_paths: int,
        rank_ambiguous: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """The best-scored stitched messages [frames, count, message_bits], and which are there.

        `symbols` and `scores` are [frames, sections, list]; a score of -inf marks padding.
        As published, a first symbol from which several words grow gives no message. With
        `rank_ambiguous` all words compete: a wrong one borrows its symbols from right ones, so
        those that share their symbols with the fewest others come first.
        """
        bits, valid, _ = self.ranked(symbols, scores, count, max_paths, rank_ambiguous)
        return bits * valid[..., None], valid

    def ranked(
        self, symbols: Tensor, scores: Tensor, count: int, max_paths: int, rank_ambiguous: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`decode_batch`, with the ambiguous messages after the others, and a score for each.

        The score is the mean of its symbols' scores, less the log of how many paths share them.
        """
        places, totals = self._paths(symbols, scores, max_paths)
        spare = (0, max(count - totals.shape[1], 0))
        totals, order = pad(totals, spare, value=-math.inf).sort(descending=True, stable=True)
        places, valid = _gather(pad(places, spare), order), totals > -math.inf
        uses = torch.zeros_like(symbols).scatter_add(
            2, places, valid[:, None].long().expand_as(places)
        )
        merit = shares = (1 / uses.clamp_min(1)).gather(2, places).sum(1) * valid
        if not rank_ambiguous:
            merit = (valid & (uses[:, 0].gather(1, places[:, 0]) == 1)).long()
        merit, order = (part[:, :count] for part in merit.sort(descending=True, stable=True))
        bits = self.message(symbols.gather(2, _gather(places, order)).mT)
        totals = (totals / self.sections + (shares / self.sections).log()).gather(1, order)
        return bits * (totals > -math.inf)[..., None], merit > 0, totals

    def _as_batch(self, lists: Sequence[Candidates]) -> tuple[Tensor, Tensor]:
        require(len(lists) == self.sections, f"{len(lists)} lists for {self.sections} sections")
        symbols = pad_sequence([each.symbols for each in lists], batch_first=True)
        scores = [each.scores.to(torch.result_type(each.scores, 1.0)) for each in lists]
        padded = pad_sequence([each.nan_to_num() for each in scores], True, -math.inf)
        return pad(symbols, (0, 1))[None], pad(padded, (0, 1), value=-math.inf)[None]

    def _paths(self, symbols: Tensor, scores: Tensor, max_paths: int) -> tuple[Tensor, Tensor]:
        """Each path's places in the lists [frames, sections, paths], and its score or -inf.

        A batch is as wide as its frame with the most paths, which takes one wait a section.
        """
        frames, _, longest = symbols.shape
        size = max_paths * 40 * (longest + self.sections)
        require_memory(f"{max_paths} tree paths", size, symbols.device)
        expected = symbols.new_zeros(frames, 1, self.sections)  # the parity that each path needs
        totals, branches = scores.new_zeros(frames, 1), []
        for section, data in enumerate(self.data_bits):
            listed, own = symbols[:, section], scores[:, section]
            parity = listed & ((1 << (self.section_bits - data)) - 1)
            wanted = torch.where(totals > -math.inf, expected[..., 0], -1)
            parents, children, real = _matches(wanted, parity.masked_fill(own == -math.inf, -2))
            totals = totals.gather(1, parents) + own.gather(1, children)
            totals = torch.where(real, totals, -math.inf)
            if totals.shape[1] > max_paths:
                totals, kept = totals.topk(max_paths, sorted=False)
                parents, children = parents.gather(1, kept), children.gather(1, kept)
            bits = int_to_bits(listed, self.section_bits)[..., :data]
            added = self._parities(bits, self.offsets[section])[..., section + 1 :]
            expected = _rows(expected[..., 1:], parents) ^ _rows(added, children)
            branches.append((parents, children))
        paths, places = torch.arange(totals.shape[1], device=totals.device).expand_as(totals), []
        for parents, children in reversed(branches):
            places.append(children.gather(1, paths))
            paths = parents.gather(1, paths)
        return torch.stack(places[::-1], 1), totals


def _matches(wanted: Tensor, offered: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """All pairs of equal entries of [frames, n] and [frames, m]: both places, and a mask."""
    offered, order = offered.sort(stable=True)
    last = torch.searchsorted(offered, wanted, right=True)
    counts = last - torch.searchsorted(offered, wanted)
    ends, total = counts.cumsum(1), counts.sum(1, keepdim=True)
    width = int(total.max())
    require_memory(f"{width} tree paths", 48 * len(wanted) * width, wanted.device)
    pairs, inner = torch.arange(width, device=wanted.device), ends[:, :-1]
    starts = ends.new_zeros(len(ends), width + 1).scatter_add_(1, inner, torch.ones_like(inner))
    left = starts.cumsum_(1)[:, :width]
    right = (last - ends).gather(1, left).add_(pairs).clamp_max_(offered.shape[1] - 1)
    return left, order.gather(1, right), pairs < total


def _gather(places: Tensor, paths: Tensor) -> Tensor:
    """[frames, sections, n] at the paths [frames, m]."""
    return places.gather(2, paths[:, None].expand(-1, places.shape[1], -1))


def _rows(table: Tensor, rows: Tensor) -> Tensor:
    """[frames, n, width] at the rows [frames, m]."""
    offsets = table.shape[1] * torch.arange(len(table), device=table.device)[:, None]
    return table.flatten(0, 1).index_select(0, (rows + offsets).flatten()).unflatten(0, rows.shape)
