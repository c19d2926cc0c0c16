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
from diffura.errors import DiffuraWarning
from diffura.inference.amp import AMPSettings
from diffura.inference.denoisers import prior_llr
from diffura.kernels import use_kernels
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor import support_kernel
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver


class Support(NamedTuple):
    """Which symbols were sent. Both entries are [frames, blocks, sections, q]."""

    log_odds: Tensor  #: log p(sent)/p(not sent)
    kept: Gate


class ConstantWeightReceiver(InnerReceiver):
    """Lists the codewords whose every symbol has posterior odds above `threshold`, (33) to (35).

    The search combines at most `max_symbols` of a section, and keeps at most `budget` partial
    words. If more than `users` codewords remain, the likeliest are listed.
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
        blocks, n0 = self.split_blocks(y, n0)
        log_odds = self._log_odds(blocks.flatten(0, 1), n0).unflatten(0, blocks.shape[:2])
        return Support(log_odds, self.threshold.above(log_odds.detach().clamp(-60, 60).exp()))

    def _log_odds(self, blocks: Tensor, n0: float) -> Tensor:
        state = self.amp(self.encoder.codebook, blocks, n0, self.prior)
        return -self.by_symbol(self.amp.llr(state, self.prior))[:, 0]

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Decode each block on its own, and keep the `users` best words of each frame."""
        blocks, n0 = self.split_blocks(y, n0)
        words, scores = self.in_parts(partial(self._words, n0=n0), blocks)
        if self.encoder.blocks == 1:
            return self.listed(words[:, 0], scores[:, 0] > -math.inf)
        words, scores = self.best_of_blocks(words, scores)
        return self.listed(words, scores > -math.inf)

    def _words(self, blocks: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        llrs = self.amp.detect(self.encoder.codebook, blocks, n0, self.prior)
        return self.outer.best(self._scores(llrs), min(self.users, self.encoder.codebook.rows))

    def _scores(self, llrs: Tensor) -> Tensor:
        """LLRs [blocks, columns] -> log p(sent) in the support (13), [blocks, sections, q]."""
        if use_kernels(llrs):
            least, code = math.log(self.threshold()), self.encoder.code
            scores = support_kernel.scores(llrs.numpy(), self.encoder.stride, least)
            return torch.from_numpy(scores.reshape(-1, code.length, code.field.size))
        log_odds = -self.by_symbol(llrs)[:, 0]
        return logsigmoid(log_odds).masked_fill(log_odds <= self.threshold().log(), -math.inf)
