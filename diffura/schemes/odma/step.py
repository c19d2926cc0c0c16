"""One step of soft interference cancellation over on-off patterns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_bool, require_int
from diffura.inference.on_off.beliefs import belief, log_cosh
from diffura.inference.on_off.candidates import CandidateSet, Residual, best, common_shift
from diffura.iteration import Iteration
from diffura.kernels import use_kernels
from diffura.parameters import Bounded, Damping, Learnable, Positive, Response, learnables
from diffura.parameters.bounded import Scaled
from diffura.schemes.odma.encoder import ODMAEncoder

#: What a step costs beside the decoding of one member: in itself, and for each pattern it scores.
_STEP_WORK, _PATTERN_WORK = 45.0, 1 / 700
_NATS = 4.0  # the unit in which log-odds are trained
_REACH = (_NATS, 2.0, 2.0, 0.25, 0.25)  # of the response on each of `_Constants`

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
    work: Tensor  #: [frames]: done so far, in decodings of one member


class _Constants(NamedTuple):
    """Those of one step that a learned function can adapt. Each is [frames or 1, 1]."""

    least_odds: Tensor
    settled: Tensor
    progress: Tensor
    odds_gain: Tensor
    extrinsic_gain: Tensor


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
        revisit: int = 4,
        least_odds: PerStep = -10.0,
        settled: PerStep = 0.02,
        memory: PerStep = 0.85,
        progress: PerStep = 0.25,
        adaptive: bool = False,
    ) -> None:
        super().__init__()
        self.patience = require_int("receiver.patience", patience)
        self.damping = Damping("damping", damping, steps)
        self.field_gain = Positive("field_gain", field_gain, steps, 0.1, 10)
        self.extrinsic_gain = Positive("extrinsic_gain", extrinsic_gain, steps, 0.1, 10)
        self.odds_gain = Positive("odds_gain", odds_gain, steps, 0.1, 10)
        self.revisit = require_int("receiver.revisit", revisit)
        self.least_odds = Scaled("least_odds", least_odds, -50, 10, _NATS, steps)
        self.settled = Positive("settled", settled, steps, 1e-6, 1)
        self.memory = Bounded("memory", memory, 0, 1, steps)
        self.progress = Positive("progress", progress, steps, 1e-3, 1e3)
        adaptive = require_bool("receiver.adaptive", adaptive)
        self.response = Response(2, len(_Constants._fields), hidden=0) if adaptive else None

    def choosing(self) -> list[Learnable]:
        """What only jitter can train: the constants of hard choices, or with a response all."""
        choices: list[Learnable] = [self.least_odds, self.settled, self.memory, self.progress]
        return choices if self.response is None else [*learnables(self).values()]

    def _constants(self, state: State, step: int) -> _Constants:
        least, *others = (getattr(self, name)(step).view(1, 1) for name in _Constants._fields)
        if self.response is None:
            return _Constants(least, *others)
        # It sees the noise's share of the residual, and how early the step is.
        noise = state.setting.noise * state.y.shape[1] / state.least_energy.clamp_min(1e-20)
        start = torch.full_like(noise, 2 / (1 + step / 4) - 1)
        shifts = self.response.shift(torch.stack([3 * noise.clamp_max(1) - 2, start], -1))
        first, *logs = map(torch.mul, shifts.split(1, -1), _REACH)
        return _Constants(least + first, *map(torch.mul, others, map(torch.exp, logs)))

    def forward(self, state: State, step: int) -> State:
        """One step, with the constants of its number."""
        y, setting = state.y, state.setting
        encoder, gain, c = setting.encoder, self.field_gain(step), self._constants(state, step)
        pool, others = self._renewed(state, gain, c.least_odds)
        amplitude = setting.amplitude(pool.pattern)
        certainty = torch.linalg.vector_norm(pool.mean.detach(), dim=-1) / amplitude[..., 0]
        doubtful = certainty.square() < (1 - c.settled) * encoder.patterns.length
        busy = pool.alive if step % self.revisit == 0 else pool.alive & doubtful
        # A CPU leaves out the members at rest. Elsewhere that would be a wait, so they are masked.
        some = _Members(busy, compact=use_kernels(y) and len(y) == 1)
        mean, second, amplitude = map(some.take, (pool.mean, pool.second, amplitude))
        positions = encoder.patterns.positions(some.take(pool.pattern))
        field, snr = state.residual.seen_by(positions, mean, second, amplitude, setting.noise)
        found = belief(encoder.code, gain * field, gain * snr, setting.wrap)
        fresh = setting.prior + found.energy + found.parity
        odds = some.put(pool.odds, fresh)
        shifted = fresh + common_shift(odds, others, setting.users)
        sent = amplitude * (c.odds_gain[..., None] * (shifted[..., None] - found.own)).sigmoid()
        sign = (c.extrinsic_gain[..., None] * found.extrinsic).tanh()
        pool = pool._replace(
            odds=odds,
            mean=some.put(pool.mean, mean.lerp(sent * sign, self.damping(step))),
            second=some.put(pool.second, second.lerp(sent * amplitude, self.damping(step))),
        )
        parity = self.memory(step).detach() * state.parity
        latest = some.put(parity.gather(1, pool.pattern), found.parity.detach())
        residual = Residual.of(y, setting.noise, pool, encoder.patterns)
        energy = residual.samples.detach().square().sum(1)
        better = energy < state.least_energy - c.progress[:, 0] * encoder.message_bits
        progress = energy.where(better, state.least_energy), (state.idle + 1) * ~better
        work = state.work + busy.sum(1) + (_STEP_WORK + _PATTERN_WORK * encoder.patterns.count)
        parity = parity.scatter_(1, pool.pattern, latest)
        return State(y, setting, pool, residual, parity, *progress, work)

    def done(self, state: State, step: int) -> Tensor:
        """The frames that have stopped making progress."""
        return state.idle >= self.patience

    def _renewed(self, state: State, gain: Tensor, least: Tensor) -> tuple[CandidateSet, Tensor]:
        """The pool of the likeliest patterns, and the sum of the others' odds. A hard choice."""
        pool, setting, patterns = state.pool, state.setting, state.setting.encoder.patterns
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
        return pool.regrouped(index, chosen, chosen > least), others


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
