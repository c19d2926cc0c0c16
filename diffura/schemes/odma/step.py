"""One step of soft interference cancellation over on-off patterns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_int
from diffura.iteration import Iteration
from diffura.kernels import use_kernels
from diffura.parameters import Damping, Positive
from diffura.schemes.odma.beliefs import belief, log_cosh
from diffura.schemes.odma.candidates import CandidateSet, Residual, best, common_shift
from diffura.schemes.odma.encoder import ODMAEncoder

#: A pattern with lower log-odds is not worth a BCJR.
LEAST_ODDS = -10.0
#: A member with less than this share of its energy in doubt is decoded only every `REVISIT` steps.
SETTLED, REVISIT = 0.02, 4
#: The share of the code's evidence on a pattern that is remembered from one step to the next.
MEMORY = 0.85
#: A step makes progress if it takes this much of one user's energy out of the residual.
PROGRESS = 0.25

PerStep = float | Sequence[float]


@dataclass(frozen=True)
class Setting:
    """What stays the same for all frames and steps."""

    encoder: ODMAEncoder
    levels: Tensor  #: int64 [rows]: the level of each row of patterns
    amplitudes: Tensor  #: [levels]
    users: int
    noise: float  #: the least variance of a real sample
    wrap: int
    channel_noise: float  #: the true variance of a real sample's noise

    @property
    def prior(self) -> float:
        """The log-odds of a pattern before any sample is seen."""
        return math.log(self.users / self.encoder.patterns.count)

    def amplitude(self, index: Tensor) -> Tensor:
        """Of the patterns `index` [...], as [..., 1]."""
        return self.amplitudes[self.levels[index // self.encoder.patterns.shifts]][..., None]


class State(NamedTuple):
    """What one step hands to the next."""

    y: Tensor  #: real [frames, uses]
    setting: Setting
    pool: CandidateSet
    residual: Residual
    parity: Tensor  #: [frames, patterns]: `Belief.parity` when last decoded, fading
    least_energy: Tensor  #: [frames]: of the residual, at the last step that made progress
    idle: Tensor  #: int64 [frames]: the steps since then


class Step(Iteration[State]):
    """Score all patterns, renew the pool, decode its members, and cancel them softly.

    A frame is done after `patience` steps without progress.
    """

    def __init__(
        self,
        steps: int,
        damping: PerStep,
        field_gain: PerStep,
        extrinsic_gain: PerStep,
        odds_gain: PerStep,
        patience: int = 5,
    ) -> None:
        super().__init__()
        self.patience = require_int("receiver.patience", patience)
        self.damping = Damping("damping", damping, steps)
        self.field_gain = Positive("field_gain", field_gain, steps, 0.1, 10)
        self.extrinsic_gain = Positive("extrinsic_gain", extrinsic_gain, steps, 0.1, 10)
        self.odds_gain = Positive("odds_gain", odds_gain, steps, 0.1, 10)

    def forward(self, state: State, step: int) -> State:
        """One step, with the constants of its number."""
        y, setting = state.y, state.setting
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
        parity = MEMORY * state.parity
        latest = some.put(parity.gather(1, pool.pattern), found.parity.detach())
        residual = Residual.of(y, setting.noise, pool, encoder.patterns)
        energy = residual.samples.detach().square().sum(1)
        better = energy < state.least_energy - PROGRESS * encoder.message_bits
        progress = energy.where(better, state.least_energy), (state.idle + 1) * ~better
        return State(
            y, setting, pool, residual, parity.scatter_(1, pool.pattern, latest), *progress
        )

    def done(self, state: State, step: int) -> Tensor:
        """The frames that have stopped making progress."""
        return state.idle >= self.patience

    def _renewed(self, state: State, setting: Setting, gain: Tensor) -> tuple[CandidateSet, Tensor]:
        """The pool of the likeliest patterns, and the sum of the others' odds. A hard choice."""
        pool, patterns = state.pool, setting.encoder.patterns
        with torch.no_grad():
            amplitudes = setting.amplitudes[:, None]
            weight = gain * amplitudes / state.residual.variance[:, None]
            scores = log_cosh(weight * state.residual.samples[:, None]) - weight * amplitudes / 2
            odds = patterns.totals(scores + setting.prior / patterns.length, setting.levels)
            odds = odds.add_(state.parity)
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
