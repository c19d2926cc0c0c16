"""The paper's sourced receiver, Algorithm 2: AMP in turn with user, section and code beliefs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from diffura.channels import Channel
from diffura.codes.reed_solomon_bp import SymbolBP
from diffura.errors import require_int
from diffura.inference.amp import AMPSettings, AMPState
from diffura.iteration import Snapshot, iterate
from diffura.iteration.lists import take_entries
from diffura.parameters import Damping, Gate, Threshold, damp
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor.encoder import SourcedEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver

MAX_PRIOR = 15.0  #: a bound on the prior LLRs, so that AMP can still overturn them


class Beliefs(NamedTuple):
    """What is known of each configured user."""

    symbols: Tensor  #: log p(symbol | the user is active), [frames, configured, sections, q]
    activity: Tensor  #: log p(active)/p(idle), [frames, configured]
    active: Gate  #: [frames, configured]


class State(NamedTuple):
    """What one round hands to the next."""

    y: Tensor
    chance: Tensor  #: the prior of each symbol, [frames, configured, sections, q]
    amp: AMPState | None = None
    beliefs: tuple[Tensor, ...] = ()  #: the symbols' scores and the users' log-odds
    settled: Tensor | None = None  #: bool [frames]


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
        blocks, n0 = self.split_blocks(*self.checked(y, n0))
        return self._beliefs(*self._rounds(blocks[:, 0], n0))

    def _beliefs(self, symbols: Tensor, activity: Tensor) -> Beliefs:
        active = self.threshold.above(activity.detach().clamp(-60, 60).exp())
        return Beliefs(symbols, activity, active)

    def _rounds(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        """The first two parts of `Beliefs`. With no gradient, a settled frame leaves."""
        code, starts = self.encoder.code, range(0, self.amp.steps, self.round_steps)
        shape = (len(y), self.encoder.dictionaries, code.length, code.field.size)

        def step(state: State, round_: int) -> State:
            prior = self.by_column(-torch.logit(state.chance))
            span = range(self.amp.steps)[starts[round_] :][: self.round_steps]
            amp = self.amp.run(self.encoder.codebook, state.y, n0, prior, state.amp, span)
            evidence = -self.by_symbol(self.amp.evidence(amp, prior))
            *beliefs, chance = self.renew(evidence, state.chance, round_)
            earlier = None if round_ == len(starts) - 1 else state.amp
            settled = earlier and self.amp.converged(earlier.residual, amp.residual)
            return State(state.y, chance, amp, tuple(beliefs), settled)

        symbols, activity = iterate(
            step,
            State(y, y.real.new_full(shape, self.load / code.field.size)),
            len(starts),
            done=not torch.is_grad_enabled() and (lambda state, _: state.settled),
            result=lambda state: state.beliefs,
            snapshot=self._snapshot,
        )
        return symbols.log_softmax(-1), activity

    def _snapshot(self, state: State) -> Snapshot:
        symbols, activity = state.beliefs
        words, _, margin, _ = self._likeliest(symbols.log_softmax(-1), activity)
        active = (activity > self.threshold().log())[..., None, None].expand_as(symbols)
        columns, bits = self.by_column(active.float()) == 1, self.encoder.code.message(words)
        return Snapshot("outer code", None, None, columns, bits[0], bits[margin > 0])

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
        beliefs = self.in_parts(partial(self._rounds, n0=n0), blocks)
        return self.listed(*self._likeliest(*(each[:, 0] for each in beliefs)))

    def _likeliest(self, symbols: Tensor, activity: Tensor) -> tuple[Tensor, ...]:
        """The arguments of `listed`. A score is the log-probability of the user and its symbols."""
        code, (activity, senders) = self.encoder.code, activity.topk(self.users)
        symbols = take_entries(symbols, senders)
        reliability, likeliest = symbols.max(-1)
        known = reliability.topk(code.dimension).indices
        words = code.complete(likeliest.gather(-1, known), known)
        scores = logsigmoid(activity) + symbols.gather(-1, words[..., None]).sum((-2, -1))
        return words, scores.clamp_min(-1e30), activity - self.threshold().log(), senders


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
