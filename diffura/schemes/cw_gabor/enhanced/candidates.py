"""What the enhanced receiver holds of each block between passes, and what it cancels next."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.inference.activity.selection import EMPTY
from diffura.iteration.lists import first_copies
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder

SURE = 5.0  #: the log-odds from which a codeword is cancelled as known


class CandidateSet(NamedTuple):
    """A codeword is the number of its dictionary and then its symbols, or `EMPTY` throughout.

    Sets of codewords are int64 [blocks, places]: their numbers in `words`, or `EMPTY`.
    """

    blocks: Tensor  #: the numbers of the blocks in their batch, int64 [blocks]
    y: Tensor  #: complex [blocks, block length, antennas]
    residual: Tensor  #: y without the cancelled codewords
    words: Tensor  #: the candidates so far, int64 [blocks, candidates, 1 + sections]
    waveforms: Tensor  #: theirs, complex [blocks, candidates, block length]
    members: Tensor  #: the set that best explains y
    log_odds: Tensor  #: that each member was sent, [blocks, places]
    cancelled: Tensor  #: the members that this pass takes as known, each in its place
    tried: Tensor  #: each pass's `cancelled`, falling: int64 [blocks, passes, places]
    most_sure: Tensor  #: the most sure codewords after any pass, int64 [blocks]
    failures: Tensor  #: the passes since that one, int64 [blocks]
    done: Tensor  #: bool [blocks]

    @classmethod
    def start(cls, y: Tensor, sections: int) -> Self:
        """Nothing is known yet."""
        blocks, waveforms = (
            torch.arange(len(y), device=y.device),
            y.new_zeros(len(y), 0, y.shape[1]),
        )
        words, none = blocks.new_zeros(len(y), 0, 1 + sections), blocks.new_full((len(y), 1), EMPTY)
        sets, zeros = (none, y.real.new_zeros(len(y), 1), none, none[:, None]), 0 * blocks
        return cls(blocks, y, y, words, waveforms, *sets, zeros, zeros, zeros > 0)

    def words_of(self, chosen: Tensor) -> Tensor:
        """A set's codewords, [blocks, places, 1 + sections]."""
        padded = pad(self.words, (0, 0, -EMPTY, 0), value=EMPTY)
        return padded.take_along_dim(chosen[..., None] - EMPTY, 1)

    def joined(self, found: Tensor, encoder: ConstantWeightEncoder) -> Self:
        """With those of the codewords `found`, [blocks, found, 1 + sections], that are new."""
        words = torch.cat([self.words, found], 1)
        new = first_copies(words, words[..., 0] != EMPTY)[:, self.words.shape[1] :]
        waveforms = encoder.waveforms(found[..., 1:].clamp_min(0), found[..., 0].clamp_min(0))
        found = found.masked_fill(~new[..., None], EMPTY)
        return self._replace(
            words=torch.cat([self.words, found], 1),
            waveforms=torch.cat([self.waveforms, waveforms], 1),
        )

    def selected(self, members: Tensor, log_odds: Tensor) -> Self:
        """After a pass that has chosen these members."""
        sure = (log_odds > SURE).sum(1)
        failures = torch.where(sure > self.most_sure, 0, self.failures + 1)
        most_sure = sure.maximum(self.most_sure)
        return self._replace(
            members=members, log_odds=log_odds, most_sure=most_sure, failures=failures
        )

    def next_cancellation(self, capacity: int) -> tuple[Self, Tensor]:
        """The pool with the first set not yet tried as `cancelled`, and whether there was one.

        In turn: the sure codewords; those and one doubtful codeword; all codewords but one, the
        weakest first.
        """
        places = torch.arange(self.members.shape[1], device=self.members.device)
        rank = self.log_odds.argsort(descending=True, stable=True).argsort()[:, None]
        sure = (self.log_odds > SURE).sum(1, keepdim=True)
        count, known = (self.members != EMPTY).sum(1, keepdim=True), rank < sure[..., None]
        backwards = places.flip(0)
        sets = [known, known | (rank == places[:, None]), rank != backwards[:, None]]
        exists = [sure < capacity, (sure <= places) & (places < count) & (sure < count - 1)]
        choices = torch.where(torch.cat(sets, 1), self.members[:, None], EMPTY)
        keys = choices.sort(descending=True).values
        tried = pad(self.tried, (0, len(places) - self.tried.shape[-1]), value=EMPTY)
        open_ = torch.cat([*exists, backwards < count], 1) & ~among(keys, tried)
        first = open_.long().argmax(1)[:, None, None]
        tried = torch.cat([tried, keys.take_along_dim(first, 1)], 1)
        cancelled = choices.take_along_dim(first, 1)[:, 0]
        return self._replace(cancelled=cancelled, tried=tried), open_.any(1)


def by_block(encoder: ConstantWeightEncoder, words: Tensor) -> Tensor:
    """[frames, users, 1 + sections] -> each block's, [frames · blocks, most, 1 + sections]."""
    if encoder.blocks == 1:
        return words
    blocks = torch.arange(encoder.blocks, device=words.device)[:, None]
    absent = encoder.block_of(words[..., 1:])[:, None] != blocks
    absent, order = absent.to(torch.uint8).sort(stable=True)
    most = int((absent == 0).sum(-1).max())
    own = words[:, None].take_along_dim(order[..., :most, None], 2)
    return own.masked_fill(absent[..., :most, None].bool(), EMPTY).flatten(0, 1)


def symbol_places(words: Tensor, values: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For a scatter into [blocks, dictionaries · sections · `size`]: each symbol's index, and the
    value [blocks, codewords] of its codeword.
    """
    sections = torch.arange(words.shape[-1] - 1, device=words.device)
    places = (words[..., :1] * len(sections) + sections) * size + words[..., 1:]
    return places.flatten(1), values[..., None].expand(places.shape).flatten(1)


def among(rows: Tensor, others: Tensor) -> Tensor:
    """Whether each of [blocks, rows, size] is one of [blocks, others, size]: [blocks, rows]."""
    return (rows[:, :, None] == others[:, None]).all(-1).any(-1)
