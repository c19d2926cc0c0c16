"""The unsourced receiver of the paper: AMP, a support threshold and the OR-channel list decoder."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from diffura.channels import Channel
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.inference.amp import AMPSettings
from diffura.inference.denoisers import prior_llr
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded, stack_lists
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver


class Support(NamedTuple):
    """Which symbols were sent. Both entries are [frames, blocks, sections, q]."""

    log_odds: Tensor  #: log p(sent)/p(not sent)
    kept: Gate


class ConstantWeightReceiver(InnerReceiver):
    """Lists the codewords whose every symbol has posterior odds above `threshold`, (33) to (35).

    A section keeps at most `max_symbols`, and the search at most `budget` partial words. If more
    than `users` codewords remain, the likeliest are listed.
    """

    def __init__(
        self,
        encoder: ConstantWeightEncoder,
        channel: Channel,
        users: int,
        steps: int | None = None,
        amp: AMPSettings | None = None,
        threshold: float = 1e-4,
        max_symbols: int = 256,
        budget: int = 65536,
    ) -> None:
        super().__init__(encoder, channel, users, steps, amp)
        self.threshold = Threshold("receiver.threshold", threshold, width=0.3)
        self.outer = ListDecoder(encoder.code, max_symbols, 0, budget)
        self.prior = prior_llr(self.load, encoder.code.field.size)

    def unroll(self, y: Tensor, n0: float) -> Support:
        """The support of y, complex [frames, channel_uses, antennas], with its soft values."""
        blocks, n0 = self.split_blocks(y, n0)
        return self._support(blocks, n0)

    def _support(self, blocks: Tensor, n0: float) -> Support:
        state = self.amp(self.encoder.codebook, blocks.flatten(0, 1), n0, self.prior)
        log_odds = self.by_symbol(-self.amp.llr(state, self.prior))
        log_odds = log_odds[:, 0].unflatten(0, blocks.shape[:2])
        return Support(
            log_odds, self.threshold.above(log_odds.detach().clamp(-60, 60).exp())
        )  # (13)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode each block on its own, and keep the `users` best words of each frame."""
        lists = []
        for frame in y:
            blocks, noise = self.split_blocks(frame[None], n0)
            found = [self._words(block, noise) for block in blocks.split(1, dim=1)]
            words, scores = map(torch.cat, zip(*found, strict=True))
            lists.append(self.encoder.code.message(words[best_distinct(words, scores, self.users)]))
        return Decoded(*stack_lists(lists))

    def _words(self, block: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        log_odds, kept = self._support(block, n0)
        words, scores = self.outer(logsigmoid(log_odds).masked_fill(~kept.hard, -math.inf)[0, 0])
        best = best_distinct(words, scores, self.users)
        return words[best], scores[best]


def best_distinct(words: Tensor, scores: Tensor, count: int, copies: int = 8) -> Tensor:
    """The indices of the best `count` distinct rows of `words`, among the best `copies` · count."""
    order = scores.topk(min(copies * count, len(scores))).indices
    first: dict[tuple[int, ...], int] = {}
    for index, word in zip(order.tolist(), words[order].tolist(), strict=True):
        first.setdefault(tuple(word), index)
    return order.new_tensor(list(first.values())[:count])
