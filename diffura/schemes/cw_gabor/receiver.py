"""The unsourced receiver of the paper: AMP, a support threshold and the OR-channel list decoder."""

import math
import warnings
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from diffura.channels import Channel
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.errors import DiffuraWarning, require_int
from diffura.inference.amp import AMPSettings, AMPState
from diffura.inference.amp.denoisers import prior_llr
from diffura.kernels import use_kernels
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor import support_kernel
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver
from diffura.schemes.cw_gabor.word_test import Candidates, WordTest

MAX_CANDIDATES = 4096


class Support(NamedTuple):
    """Which symbols were sent. Both entries are [frames, blocks, sections, q]."""

    log_odds: Tensor  #: log p(sent)/p(not sent)
    kept: Gate


class Verdicts(NamedTuple):
    """The word test on the candidates of each block, frame after frame."""

    words: Tensor  #: int64 [blocks, candidates, sections]
    log_odds: Tensor  #: that each was sent, or -inf at an empty place


class ConstantWeightReceiver(InnerReceiver):
    """Lists the codewords whose every symbol has posterior odds above `threshold`, (33) to (35).

    The search combines at most `max_symbols` of a section, and keeps at most `budget` partial
    words. If more than `users` codewords remain, the likeliest are listed. With `candidates`, so
    many of the likeliest go to a learnable `WordTest`, which ranks them anew and may reject them.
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
        gain_components: int = 0,
        gain_covariance: bool = False,
        candidates: int = 0,
    ) -> None:
        super().__init__(encoder, channel, users, steps, amp, gain_components, gain_covariance)
        self.threshold = Threshold("receiver.threshold", threshold, width=0.3)
        self.outer = ListDecoder(encoder.code, max_symbols, 0, budget)
        self.candidates = require_int("receiver.candidates", candidates, 0, MAX_CANDIDATES)
        self.word_test = WordTest(self.load, encoder.message_bits) if candidates else None
        self.most = min(users, encoder.codebook.rows)  #: words listed from a block
        self.prior = prior_llr(self.load, encoder.code.field.size)
        if min(self.load, encoder.code.field.size) > self.outer.reach + 1e-6:
            key = "max_symbols" if self.outer.reach == self.outer.symbols else "budget"
            warnings.warn(
                f"the list search covers {int(self.outer.reach)} symbols a section, and a block "
                f"has {self.load:.3g} users, so it will lose words; raise receiver.{key}",
                DiffuraWarning,
                stacklevel=2,
            )

    def unroll(self, y: Tensor, n0: float) -> Support:
        """The support of y, complex [frames, channel_uses, antennas], with its soft values."""
        return self.unroll_words(y, n0)[0]

    def unroll_words(self, y: Tensor, n0: float) -> tuple[Support, Verdicts | None]:
        """`unroll`, and the verdicts of the word test if there is one."""
        blocks, n0 = self.split_blocks(y, n0)
        with self.gradient_if_needed(y):
            state, llrs = self._estimate(blocks.flatten(0, 1), n0)
        log_odds = -self.by_symbol(llrs)[:, 0].unflatten(0, blocks.shape[:2])
        support = Support(log_odds, self.threshold.above(log_odds.detach().clamp(-60, 60).exp()))
        return support, None if self.word_test is None else self._verdicts(state, llrs)

    def _estimate(self, blocks: Tensor, n0: float) -> tuple[AMPState, Tensor]:
        state = self.amp(self.encoder.codebook, blocks, n0, self.prior)
        return state, self.amp.llr(state, self.prior)

    def _verdicts(self, state: AMPState, llrs: Tensor) -> Verdicts:
        assert self.word_test is not None
        with torch.no_grad():
            words, totals = self.outer.best(self._scores(llrs), max(self.candidates, self.most))
            columns = self.encoder.columns(words)
            found = Candidates.at(words, totals, columns, llrs, self.amp.seen(state))
        return Verdicts(words, self.word_test(found, self.amp.denoiser))

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode each block on its own, and keep the `users` best words of each frame."""
        blocks, n0 = self.split_blocks(y, n0)
        words, scores = self.in_parts(partial(self._words, n0=n0), blocks)
        if self.encoder.blocks == 1:
            return self.listed(words[:, 0], scores[:, 0] > -math.inf)
        words, scores = self.best_of_blocks(words, scores)
        return self.listed(words, scores > -math.inf)

    def _words(self, blocks: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        if self.word_test is None:
            llrs = self.amp.detect(self.encoder.codebook, blocks, n0, self.prior)
            return self.outer.best(self._scores(llrs), self.most)
        words, log_odds = self._verdicts(*self._estimate(blocks, n0))
        ranked = log_odds.masked_fill(log_odds <= 0, -math.inf).sort(descending=True, stable=True)
        log_odds, order = (part[:, : self.most] for part in ranked)
        return words.take_along_dim(order[..., None], 1), log_odds

    def _scores(self, llrs: Tensor) -> Tensor:
        """LLRs [blocks, columns] -> log p(sent) in the support (13), [blocks, sections, q]."""
        if use_kernels(llrs):
            least, code = math.log(self.threshold()), self.encoder.code
            scores = support_kernel.scores(llrs.numpy(force=True), self.encoder.stride, least)
            return torch.from_numpy(scores.reshape(-1, code.length, code.field.size))
        log_odds = -self.by_symbol(llrs)[:, 0]
        return logsigmoid(log_odds).masked_fill(log_odds <= self.threshold().log(), -math.inf)
