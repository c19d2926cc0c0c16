"""Sum-product decoding of an LDPC code, with learnable damping and message weights."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.codes.ldpc import LdpcCode
from diffura.errors import require, require_int
from diffura.kernels import use_kernels
from diffura.parameters import Damping, Positive, damp

#: A product of tanh is scaled by this, which keeps a check's message under 14.5.
CERTAINTY = 1 - 1e-6
MAX_STEPS = 10_000
_WORDS_IN_CACHE = 128


class CheckMessages(NamedTuple):
    """What the checks tell the bits. Words are the last axis, which is what vectorises."""

    edges: Tensor  #: [checks, largest degree, words], weighted; 0 on padding
    totals: Tensor  #: [length, words]: the sum of the edges at each bit

    @property
    def extrinsic(self) -> Tensor:
        """The code's LLR of each bit, [words, length]."""
        return self.totals.mT


class LdpcDecoder(nn.Module):
    """Flooding belief propagation. With damping and weights of 1 it is plain sum-product."""

    def __init__(
        self,
        code: LdpcCode,
        steps: int = 30,
        damping: float | Sequence[float] = 1.0,
        check_weight: float | Sequence[float] = 1.0,
    ) -> None:
        super().__init__()
        self.code = code
        self.steps = require_int("steps", steps, 1, MAX_STEPS)
        self.check_damping = Damping("check_damping", damping, steps)
        self.check_weight = Positive("check_weight", check_weight, steps, 0.01, 10)

    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., length] -> posterior LLRs, after all the steps."""
        require(
            llr.shape[-1:] == (self.code.length,) and llr.is_floating_point(),
            f"llr must be real [..., {self.code.length}], not {llr.dtype} {list(llr.shape)}",
        )
        require(not llr.isnan().any(), "llr holds NaN")
        blocks = llr.reshape(-1, self.code.length).split(_WORDS_IN_CACHE)
        extrinsic = [
            self.iterate(block, self.start(len(block)), range(self.steps)).extrinsic
            for block in blocks
        ]
        return llr + torch.cat(extrinsic).reshape(llr.shape)

    def start(self, words: int) -> CheckMessages:
        """The messages before the first step."""
        zeros = self.code.generator.new_zeros
        return CheckMessages(
            zeros(*self.code.neighbours.shape, words), zeros(self.code.length, words)
        )

    def iterate(self, llr: Tensor, messages: CheckMessages, steps: range) -> CheckMessages:
        """Run these steps on channel LLRs [words, length], which a turbo loop may have changed."""
        if use_kernels(llr) and use_kernels(messages.edges):
            from diffura.codes.ldpc_kernel import propagate

            chosen = [min(step, self.steps - 1) for step in steps]
            edges, totals = messages.edges.clone(), messages.totals.clone()
            propagate(
                self.code.neighbours.numpy(),
                llr.detach().mT.float().contiguous().numpy(),
                edges.numpy(),
                totals.numpy(),
                self.check_damping.value().numpy()[chosen],
                self.check_weight.value().numpy()[chosen],
                CERTAINTY,
            )
            return CheckMessages(edges, totals)
        for step in steps:
            messages = self._step(llr.mT, messages, step)
        return messages

    def _step(self, llr: Tensor, messages: CheckMessages, step: int) -> CheckMessages:
        neighbours, length = self.code.neighbours, self.code.length
        present = (neighbours < length)[..., None]
        bits = neighbours.clamp_max(length - 1)
        to_checks = (llr + messages.totals)[bits] - messages.edges
        signs = torch.where(present, torch.tanh(to_checks / 2), 1)
        ones = torch.ones_like(signs[:, :1])
        before = torch.cat([ones, signs[:, :-1]], 1).cumprod(1)
        after = torch.cat([ones, signs.flip(1)[:, :-1]], 1).cumprod(1).flip(1)
        fresh = 2 * torch.atanh(CERTAINTY * before * after) * present
        edges = damp(messages.edges, self.check_weight(step) * fresh, self.check_damping(step))
        totals = edges.new_zeros(llr.shape).index_add(0, bits.flatten(), edges.flatten(0, 1))
        return CheckMessages(edges, totals)
