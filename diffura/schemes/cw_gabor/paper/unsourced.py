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
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.lists import best_first, best_scored, take_entries
from diffura.kernels import use_kernels
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver
from diffura.schemes.cw_gabor.paper import support_kernel
from diffura.schemes.cw_gabor.paper.codeword_test import Codewords, CodewordTest

MAX_CANDIDATES = 4096
#: A trace and a user's accept test see this many codewords more than the list has room for.
SPARE = 16


class Support(NamedTuple):
    """Which symbols were sent. Both entries are [frames, blocks, sections, q]."""

    log_odds: Tensor  #: log p(sent)/p(not sent)
    kept: Gate


class TestedCodewords(NamedTuple):
    """The codeword test on the candidates of each block, frame after frame."""

    words: Tensor  #: int64 [blocks, candidates, sections]
    log_odds: Tensor  #: that each was sent, or -inf at an empty place


class ConstantWeightReceiver(InnerReceiver):
    """Lists the codewords whose every symbol has posterior odds above `threshold`, (33) to (35).

    The search combines at most `max_symbols` of a section, and keeps at most `budget` partial
    codewords. If more than `users` codewords remain, the likeliest are listed. With `candidates`,
    so many of the likeliest go to a learnable `CodewordTest`, which ranks them anew and may reject
    them.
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
        self.word_test = CodewordTest(self.load, encoder.message_bits) if candidates else None
        self.most = min(users, encoder.codebook.rows)  #: codewords listed from a block
        self.prior = prior_llr(self.load, encoder.code.field.size)
        if min(self.load, encoder.code.field.size) > self.outer.reach + 1e-6:
            key = "max_symbols" if self.outer.reach == self.outer.symbols else "budget"
            warnings.warn(
                f"the list search covers {int(self.outer.reach)} symbols a section, and a block "
                f"has {self.load:.3g} users, so it will lose codewords; raise receiver.{key}",
                DiffuraWarning,
                stacklevel=2,
            )

    def unroll(self, y: Tensor, n0: float) -> Support:
        """The support of y, complex [frames, channel_uses, antennas], with its soft values."""
        return self.unroll_words(y, n0)[0]

    def unroll_words(self, y: Tensor, n0: float) -> tuple[Support, TestedCodewords | None]:
        """`unroll`, and the result of the codeword test if there is one."""
        blocks, n0 = self.split_blocks(*self.checked(y, n0))
        with self.gradient_if_needed(blocks):
            state, llrs = self._estimate(blocks.flatten(0, 1), n0)
        log_odds = -self.by_symbol(llrs)[:, 0].unflatten(0, blocks.shape[:2])
        support = Support(log_odds, self.threshold.above(log_odds.detach().clamp(-60, 60).exp()))
        return support, None if self.word_test is None else self._tested(state, llrs)

    def _estimate(self, blocks: Tensor, n0: float) -> tuple[AMPState, Tensor]:
        state = self.amp(self.encoder.codebook, blocks, n0, self.prior)
        return state, self.amp.llr(state, self.prior)

    def _tested(self, state: AMPState, llrs: Tensor) -> TestedCodewords:
        assert self.word_test is not None
        with torch.no_grad():
            words, totals = self.outer.best(self._scores(llrs), max(self.candidates, self.most))
            columns = self.encoder.columns(words)
            found = Codewords.at(words, totals, columns, llrs, self.amp.seen(state))
        return TestedCodewords(words, self.word_test(found, self.amp.model))

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode each block on its own, and keep the `users` best codewords of each frame.

        A score is the log-odds from the `CodewordTest`, or else the log-probability of the symbols.
        """
        spare = SPARE * (self.most == self.users and (watched() or self.accept_test is not None))
        blocks, n0 = self.split_blocks(y, n0)
        words, scores = self.in_parts(partial(self._best, n0=n0, count=self.most + spare), blocks)
        words, scores = words.flatten(1, 2), scores.flatten(1)
        if self.encoder.blocks > 1:
            words, scores = best_scored(words, scores, self.users + spare)
        return self.listed(words, scores, None if self.word_test is None else scores)

    def _best(self, blocks: Tensor, n0: float, count: int) -> tuple[Tensor, Tensor]:
        if self.word_test is None:
            llrs = self.amp.detect(self.encoder.codebook, blocks, n0, self.prior)
            return self.outer.best(self._scores(llrs), count)
        words, log_odds = self._tested(*self._estimate(blocks, n0))
        return take_entries((words, log_odds), best_first(log_odds, log_odds > -math.inf, count))

    def _scores(self, llrs: Tensor) -> Tensor:
        """LLRs [blocks, columns] -> log p(sent) in the support (13), [blocks, sections, q]."""
        if watched():
            support = llrs < -self.threshold().log()
            report(Snapshot("support", candidates=support.sum(), detected=support))
        if use_kernels(llrs, self.threshold):
            least, code = math.log(self.threshold()), self.encoder.code
            scores = support_kernel.scores(llrs.numpy(force=True), self.encoder.stride, least)
            return torch.from_numpy(scores.reshape(-1, code.length, code.field.size))
        log_odds = -self.by_symbol(llrs)[:, 0]
        return logsigmoid(log_odds).masked_fill(log_odds <= self.threshold().log(), -math.inf)
