"""The soft results of the enhanced receiver, for one block and for a batch."""

from typing import NamedTuple

from torch import Tensor

from diffura.inference.activity.selection import EMPTY
from diffura.parameters import Gate


class Pass(NamedTuple):
    """One run of AMP. A codeword is the number of its dictionary, then its symbols."""

    cancelled: Tensor  #: the codewords taken out of y before it, int64 [codewords, 1 + sections]
    log_odds: Tensor  #: that each symbol was sent, [dictionaries, sections, q]


class Search(NamedTuple):
    """The outcome for one block."""

    passes: list[Pass]
    words: Tensor  #: int64 [codewords, 1 + sections]
    log_odds: Tensor  #: that each codeword was sent, [codewords]
    listed: Gate  #: [codewords]


class Searches(NamedTuple):
    """`Search` with a first axis of blocks, frame after frame. Codewords of `EMPTY` fill it up."""

    searched: list[Tensor]  #: for each pass, the numbers of the blocks that took part
    passes: list[Pass]
    words: Tensor
    log_odds: Tensor
    listed: Gate

    def apart(self) -> list[Search]:
        """Each block's own."""
        passes: list[list[Pass]] = [[] for _ in self.words]
        for blocks, each in zip(self.searched, self.passes, strict=True):
            for block, cancelled, log_odds in zip(blocks.tolist(), *each, strict=True):
                passes[block].append(Pass(cancelled[cancelled[:, 0] != EMPTY], log_odds))
        searches = []
        for block, held in enumerate(self.words[..., 0] != EMPTY):
            words, log_odds, *gate = (
                t[block, held] for t in (self.words, self.log_odds, *self.listed)
            )
            searches.append(Search(passes[block], words, log_odds, Gate(*gate)))
        return searches
