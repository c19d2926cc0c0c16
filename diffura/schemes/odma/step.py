"""One step of soft interference cancellation over on-off patterns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.kernels import use_kernels
from diffura.parameters import Damping, Positive
from diffura.schemes.odma.beliefs import belief, log_cosh
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.pool import Pool, Residual, best, common_shift

#: A pattern with lower log-odds is not worth a BCJR.
LEAST_ODDS = -10.0
#: A member with less than this share of its energy in doubt is decoded only every `REVISIT` steps.
SETTLED, REVISIT = 0.02, 4
#: The share of the code's verdict on a pattern that is remembered from one step to the next.
MEMORY = 0.85

PerStep = float | Sequence[float]


class Setting(NamedTuple):
    """What stays the same for all frames and steps."""

    encoder: ODMAEncoder
    levels: Tensor  #: int64 [rows]: the level of each row of patterns
    amplitudes: Tensor  #: [levels]
    users: int
    noise: float  #: the least variance of a real sample
    wrap: int

    @property
    def prior(self) -> float:
        """The log-odds of a pattern before any sample is seen."""
        return math.log(self.users / self.encoder.patterns.count)

    def amplitude(self, index: Tensor) -> Tensor:
        """Of the patterns `index` [...], as [..., 1]."""
        return self.amplitudes[self.levels[index // self.encoder.patterns.shifts]][..., None]


class State(NamedTuple):
    """What one step hands to the next."""

    pool: Pool
    residual: Residual
    verdicts: Tensor  #: [frames, patterns]: `Belief.parity` when last decoded, fading


class Step(nn.Module):
    """Score all patterns, renew the pool, decode its members, and cancel them softly."""

    def __init__(
        self,
        steps: int,
        damping: PerStep,
        field_gain: PerStep,
        extrinsic_gain: PerStep,
        odds_gain: PerStep,
    ) -> None:
        super().__init__()
        self.damping = Damping("damping", damping, steps)
        self.field_gain = Positive("field_gain", field_gain, steps, 0.1, 10)
        self.extrinsic_gain = Positive("extrinsic_gain", extrinsic_gain, steps, 0.1, 10)
        self.odds_gain = Positive("odds_gain", odds_gain, steps, 0.1, 10)

    def forward(self, y: Tensor, state: State, setting: Setting, step: int) -> State:
        """y is real [frames, uses]."""
        encoder, gain = setting.encoder, self.field_gain(step)
        pool, others = self._renewed(state, setting, gain)
        amplitude = setting.amplitude(pool.pattern)
        certainty = torch.linalg.vector_norm(pool.mean.detach(), dim=-1) / amplitude[..., 0]
        doubtful = certainty.square() < (1 - SETTLED) * encoder.patterns.length
        busy = pool.alive if step % REVISIT == 0 else pool.alive & doubtful
        # A CPU leaves out the members at rest. Elsewhere that would be a wait, so they are masked.
        some = _Members(busy, compact=use_kernels(y) and len(y) == 1)
        mean, second, amplitude = map(some.take, (pool.mean, pool.second, amplitude))
        positions = encoder.patterns.positions(some.take(pool.pattern))
        field, snr = state.residual.seen_by(positions, mean, second, amplitude, setting.noise)
        found = belief(encoder.code, gain * field, gain * snr, setting.wrap)
        fresh = setting.prior + found.energy + found.parity
        odds = some.put(pool.odds, fresh)
        shifted = fresh + common_shift(odds, others, setting.users)
        sent = amplitude * (self.odds_gain(step) * (shifted[..., None] - found.own)).sigmoid()
        sign = (self.extrinsic_gain(step) * found.extrinsic).tanh()
        pool = pool._replace(
            odds=odds,
            mean=some.put(pool.mean, mean.lerp(sent * sign, self.damping(step))),
            second=some.put(pool.second, second.lerp(sent * amplitude, self.damping(step))),
        )
        verdicts = MEMORY * state.verdicts
        latest = some.put(verdicts.gather(1, pool.pattern), found.parity.detach())
        residual = Residual.of(y, setting.noise, pool, encoder.patterns)
        return State(pool, residual, verdicts.scatter_(1, pool.pattern, latest))

    def _renewed(self, state: State, setting: Setting, gain: Tensor) -> tuple[Pool, Tensor]:
        """The pool of the likeliest patterns, and the sum of the others' odds. A hard choice."""
        pool, patterns = state.pool, setting.encoder.patterns
        with torch.no_grad():
            amplitudes = setting.amplitudes[:, None]
            weight = gain * amplitudes / state.residual.variance[:, None]
            scores = log_cosh(weight * state.residual.samples[:, None]) - weight * amplitudes / 2
            odds = patterns.totals(scores + setting.prior / patterns.length, setting.levels)
            odds = odds.add_(state.verdicts)
            # A member's mean is gone from the residual, so its score there says nothing.
            odds.scatter_(
                1, pool.pattern, pool.odds.where(pool.alive, odds.gather(1, pool.pattern))
            )
            index = best(odds, pool.pattern.shape[1])
            chosen = odds.gather(1, index)
            others = odds.scatter_(1, index, -50).clamp_(-50, 0).exp_().sum(1)
        return pool.regrouped(index, chosen, chosen > LEAST_ODDS), others


class _Members:
    """The members that a step works on, of tensors [frames, members, ...]."""

    def __init__(self, busy: Tensor, compact: bool) -> None:
        self.busy = busy
        self.places = None
        if compact:  # never empty: the first member stands in, and `put` ignores it
            self.places = busy[0].nonzero()[:, 0] if busy.any() else busy.new_zeros(1).long()

    def take(self, tensor: Tensor) -> Tensor:
        return tensor if self.places is None else tensor.index_select(1, self.places)

    def put(self, old: Tensor, new: Tensor) -> Tensor:
        if self.places is not None:
            return old.index_copy(1, self.places, new) if self.busy.any() else old
        return new.where(self.busy.view(*self.busy.shape, *[1] * (new.ndim - 2)), old)
