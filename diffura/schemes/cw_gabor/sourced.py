"""The paper's sourced receiver, Algorithm 2: AMP in turn with user, section and code beliefs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.channels import Channel
from diffura.codes.reed_solomon_bp import SymbolBP
from diffura.errors import require_int
from diffura.inference.amp import AMPSettings
from diffura.parameters import Damping, Gate, Threshold, damp
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor.encoder import SourcedEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver, in_order, staying_and_leaving

MAX_PRIOR = 15.0  #: a bound on the prior LLRs, so that AMP can still overturn them


class Beliefs(NamedTuple):
    """What is known of each configured user."""

    symbols: Tensor  #: log p(symbol | the user is active), [frames, configured, sections, q]
    activity: Tensor  #: log p(active)/p(idle), [frames, configured]
    active: Gate  #: [frames, configured]


class SourcedReceiver(InnerReceiver):
    """Renews the prior of each column after every `round_steps` AMP steps.

    The new prior has the weight `prior_damping`. That and `bp_weight` are a number, or a list with
    one number a round. A user is listed if its posterior odds of being active exceed `threshold`,
    and it is among the `users` likeliest.
    """

    def __init__(
        self,
        encoder: SourcedEncoder,
        channel: Channel,
        users: int,
        steps: int | None = None,
        amp: AMPSettings | None = None,
        round_steps: int = 2,
        prior_damping: float | Sequence[float] = 0.7,
        threshold: float = 1.0,
        bp_iterations: int = 2,
        bp_weight: float | Sequence[float] = 0.5,
        gain_components: int = 0,
        gain_covariance: bool = False,
    ) -> None:
        super().__init__(encoder, channel, users, steps, amp, gain_components, gain_covariance)
        self.round_steps = require_int("receiver.round_steps", round_steps)
        code, rounds = encoder.code, math.ceil(self.amp.steps / round_steps)
        self.prior_damping = Damping("receiver.prior_damping", prior_damping, rounds)
        self.threshold = Threshold("receiver.threshold", threshold, width=1.0)
        self.bp = (
            SymbolBP(code, bp_iterations, bp_weight, rounds, rescale=False) if code.checks else None
        )
        self.activity_prior = math.log(self.load / max(1 - self.load, 1e-6))

    def unroll(self, y: Tensor, n0: float) -> Beliefs:
        """The beliefs after all steps on y, complex [frames, channel_uses, antennas]."""
        blocks, n0 = self.split_blocks(y, n0)
        return self._beliefs(*self._rounds(blocks[:, 0], n0))

    def _beliefs(self, symbols: Tensor, activity: Tensor) -> Beliefs:
        active = self.threshold.above(activity.detach().clamp(-60, 60).exp())
        return Beliefs(symbols, activity, active)

    def _rounds(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        """The first two parts of `Beliefs`. With no gradient, a settled frame leaves."""
        code, steps = self.encoder.code, self.amp.steps
        shape = (len(y), self.encoder.dictionaries, code.length, code.field.size)
        chance = y.real.new_full(shape, self.load / code.field.size)
        frames, state = torch.arange(len(y), device=y.device), None
        left: list[tuple[Tensor, ...]] = []
        for round_, start in enumerate(range(0, steps, self.round_steps)):
            before, prior = state, self.by_column(-torch.logit(chance))
            span = range(start, min(start + self.round_steps, steps))
            state = self.amp.run(self.encoder.codebook, y, n0, prior, state, span)
            evidence = -self.by_symbol(self.amp.evidence(state))
            symbols, activity, chance = self.renew(evidence, chance, round_)
            if before is None or torch.is_grad_enabled() or span.stop == steps:
                continue
            stay, leave = staying_and_leaving(self.amp.converged(before.residual, state.residual))
            if len(stay) == 0:
                break
            if len(leave):
                left.append((frames[leave], symbols[leave], activity[leave]))
                frames, y, chance = frames[stay], y[stay], chance[stay]
                state = type(state)(*(part[stay] for part in state))
        symbols, activity = in_order([*left, (frames, symbols, activity)])
        return symbols.log_softmax(-1), activity

    def renew(self, evidence: Tensor, chance: Tensor, round_: int) -> tuple[Tensor, Tensor, Tensor]:
        """A round's outer step: the symbols' scores, the users' log-odds and the next priors.

        `evidence` and `chance`, the prior of each symbol, are [frames, configured, sections, q].
        """
        from_code = self._from_code(evidence, round_)
        sections, activity = activity_update(evidence, self.activity_prior)
        odds = section_update(evidence, from_code, activity[..., None] - sections)
        renewed = odds.clamp(-MAX_PRIOR, MAX_PRIOR).sigmoid()
        return evidence + from_code, activity, damp(chance, renewed, self.prior_damping(round_))

    def _from_code(self, evidence: Tensor, round_: int) -> Tensor:
        if self.bp is None:
            return torch.full_like(evidence, -math.log(evidence.shape[-1]))
        return self.bp(evidence, round_)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """For each active user, the codeword through its most reliable symbols."""
        blocks, n0 = self.split_blocks(y, n0)
        beliefs = self._beliefs(
            *(t[:, 0] for t in self.in_parts(partial(self._rounds, n0=n0), blocks))
        )
        code, likeliest = self.encoder.code, beliefs.activity.topk(self.users).indices
        reliability, symbols = beliefs.symbols.take_along_dim(likeliest[..., None, None], 1).max(-1)
        known = reliability.topk(code.dimension).indices
        words = code.complete(symbols.gather(-1, known), known)
        return self.listed(words, beliefs.active.hard.gather(1, likeliest), likeliest)


def activity_update(evidence: Tensor, prior: float) -> tuple[Tensor, Tensor]:
    """The log-odds that a user is active: from each section, (27), and in all, (28).

    `evidence` is log p(r | sent)/p(r | not sent) of each symbol, [..., sections, q].
    """
    sections = evidence.logsumexp(-1) - math.log(evidence.shape[-1])
    return sections, sections.sum(-1) + prior


def section_update(evidence: Tensor, from_code: Tensor, activity: Tensor) -> Tensor:
    """The log-odds that each symbol was sent, from all but its own evidence: (32), made extrinsic.

    `from_code` holds the symbols' log-probabilities from the code, shaped like `evidence`, and
    `activity` the user's log-odds from its other sections, [..., sections].
    """
    terms = evidence + from_code
    idle = -activity[..., None]
    is_best = torch.arange(terms.shape[-1], device=terms.device) == terms.argmax(-1, keepdim=True)
    total = torch.cat([terms, idle], -1).logsumexp(-1, keepdim=True)
    # Taking the largest term out of the total would cancel, so that sum is formed without it.
    others = terms.masked_fill(is_best, -math.inf)
    without_best = torch.cat([others, idle], -1).logsumexp(-1, keepdim=True)
    without = total + torch.log1p(-(others - total).exp().clamp_max(0.5))
    return from_code - torch.where(is_best, without_best, without)
