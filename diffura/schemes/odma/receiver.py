"""The soft ODMA receiver: its start, and the list that it ends with."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from diffura.bits import int_to_bits
from diffura.codes.on_off import to_real
from diffura.codes.soft_code import SoftCode
from diffura.errors import require, require_int, require_memory, require_real
from diffura.inference.on_off.beliefs import HARD_WRAP, SOFT_WRAP, belief, likeliest_word
from diffura.inference.on_off.candidates import CandidateSet, Residual
from diffura.inference.parts import Candidates
from diffura.iteration import Snapshot, iterate
from diffura.iteration.batches import in_batches
from diffura.iteration.lists import take_entries
from diffura.kernels import flush_denormals
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.step import PerStep, Setting, State, Step

MAX_STEPS = 10_000
#: The receiver takes a symbol's SNR to be at most this. Beyond it, one unseen user on a position
#: is too far out in the tail of a Gaussian.
MAX_SNR = 8.0
_SHIPPED_WRAPS = (SOFT_WRAP, 5)  # of `paper` and `enhanced`, which take any code
_SPARE = 16  # members beyond the pool's share, which matter when the users are few


class Unrolled(NamedTuple):
    """The soft values of a run."""

    signals: Tensor  #: real [graded steps, frames, 2 channel_uses]: the estimated sum of codewords
    bits: Tensor  #: int64 [frames, users, message_bits]: the likeliest messages at the end
    listed: Gate  #: [frames, users]: whether each passes the threshold


class Messages(NamedTuple):
    """The likeliest message of each of some patterns."""

    bits: Tensor  #: int64 [frames, patterns, message_bits]
    log_chance: Tensor  #: [frames, patterns]: the log of the probability that it was sent
    log_odds: Tensor  #: the same as odds, which still rank messages that are nearly sure
    #: [frames, patterns, 3], in nats a message bit: the evidence for the pattern from its energy,
    #: what the code adds to that, and the evidence for this one codeword
    evidence: Tensor


class ODMAReceiver(Receiver):
    """Belief propagation between the samples and a pool of `pool` x `users` likely patterns.

    A frame ends after `steps`, or after `patience` steps without progress. `unroll` runs no
    more than `unroll_steps`, of which the last `graded_steps` carry a gradient.
    """

    accept_statistics = 3  # `Messages.evidence`

    def __init__(
        self,
        encoder: ODMAEncoder,
        users: int,
        antennas: int = 1,
        steps: int = 80,
        patience: int = 5,
        pool: float = 2.0,
        wrap: int = SOFT_WRAP,
        unroll_steps: int = 8,
        graded_steps: int = 3,
        damping: PerStep = 0.7,
        field_gain: PerStep = 1.0,
        extrinsic_gain: PerStep = 1.0,
        odds_gain: PerStep = 1.0,
        threshold: float = 0.1,
        revisit: int = 4,
        least_odds: PerStep = -10.0,
        settled: PerStep = 0.02,
        memory: PerStep = 0.85,
        progress: PerStep = 0.25,
        adaptive: bool = False,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        members = math.ceil(require_real("receiver.pool", pool, 1, 1000) * users) + _SPARE
        self.members = min(members, encoder.patterns.count)
        self.wrap = require_int("receiver.wrap", wrap, 0, 100)
        require(
            wrap in _SHIPPED_WRAPS or not isinstance(encoder.code, SoftCode),
            "receiver.wrap is for the scheme's own code; with code=convolutional give code.wrap",
        )
        self.unroll_steps = min(require_int("receiver.unroll_steps", unroll_steps), steps)
        self.graded_steps = require_int("receiver.graded_steps", graded_steps)
        choices = (patience, revisit, least_odds, settled, memory, progress, adaptive)
        self.step = Step(steps, damping, field_gain, extrinsic_gain, odds_gain, *choices)
        self.threshold = Threshold("threshold", threshold, width=1.0)

    @property
    def patience(self) -> int:
        """The steps without progress that end a frame."""
        return self.step.patience

    @patience.setter
    def patience(self, steps: int) -> None:
        self.step.patience = steps

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The likeliest `users` messages, as far as they pass. Scores are log-odds."""

        def work(y: Tensor) -> Messages:
            state = iterate(self.step, self._start(y, n0), self.steps, snapshot=self._snapshot)
            return self._likeliest(self._messages(state))

        found = in_batches(work, y)
        return Decoded(found.bits, self._passes(found), scores=found.log_odds)

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first steps, differentiable in y and in the receiver's constants."""
        signals: list[Tensor] = []
        state = iterate(
            self.step,
            self._start(*self.checked(y, n0)),
            self.unroll_steps,
            observe=lambda state, *_: signals.append(state.y - state.residual.samples),
            done=False,
            graded_steps=self.graded_steps,
            checkpoint=True,
        )
        with torch.no_grad():
            found = self._likeliest(self._messages(state))
        listed = self.threshold.above(found.log_chance.exp())
        return Unrolled(torch.stack(signals[-self.graded_steps :]), found.bits, listed)

    @torch.no_grad()
    def rehearse(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        """A whole run's estimate of the signal, real [frames, 2 channel_uses], and its work."""

        def run(y: Tensor) -> tuple[Tensor, Tensor]:
            state = iterate(self.step, self._start(y, n0), self.steps)
            return state.y - state.residual.samples, state.work

        y, n0 = self.checked(y, n0)
        with flush_denormals():
            return in_batches(run, y)

    @torch.no_grad()
    def residuals(self, y: Tensor, n0: float) -> Iterator[Tensor]:
        """y less the estimated signal after each step, real [frames, 2 channel_uses]."""
        state = self._start(*self.checked(y, n0))
        for step in range(self.steps):
            state = self.step(state, step)
            yield state.residual.samples

    def _start(self, y: Tensor, n0: float) -> State:
        """Every antenna has the same signal, so their mean holds all that is known."""
        levels, amplitudes = self.encoder.amplitudes()
        noise, y = n0 / 2 / self.antennas, to_real(y.mean(-1))
        assumed = max(noise, self.encoder.symbol_energy / MAX_SNR)
        sent = (self.encoder, levels, amplitudes.detach(), self.users)
        patterns, shape = self.encoder.patterns, (len(y), self.members)
        size = len(y) * (100 * self.members * patterns.length + 24 * patterns.count)
        require_memory(f"a pool of {self.members} patterns", size, y.device)
        index = torch.arange(self.members, device=y.device).repeat(len(y), 1)
        zeros = y.new_zeros(*shape, patterns.length)
        pool = CandidateSet(index, y.new_zeros(shape), index < 0, zeros, zeros)
        residual, parity = (
            Residual.of(y, assumed, pool, patterns),
            y.new_zeros(len(y), patterns.count),
        )
        setting, energy = Setting(*sent, assumed, self.wrap, noise), y.detach().square().sum(1)
        return State(y, setting, pool, residual, parity, energy, 0 * index[:, 0], 0 * energy)

    def _messages(self, state: State) -> Messages:
        """The hard decisions on the likeliest patterns, which are a few more than the users."""
        pool, setting, patterns = state.pool, state.setting, self.encoder.patterns
        places = pool.odds.topk(min(self.users + self.users // 8 + 4, self.members)).indices
        index, mean, second = take_entries((pool.pattern, pool.mean, pool.second), places)
        field, snr = state.residual.seen_by(
            patterns.positions(index), mean, second, setting.amplitude(index), setting.noise
        )
        found = belief(self.encoder.code, field, snr, HARD_WRAP)
        coded_bits, part = likeliest_word(self.encoder.code, field, snr)
        whole = torch.maximum(found.energy + found.parity, part)
        odds = setting.prior + whole
        log_chance = logsigmoid(odds) + part - whole
        against = torch.logaddexp(
            logsigmoid(-odds), logsigmoid(odds) + (-(part - whole).expm1()).log()
        )
        return Messages(
            torch.cat([int_to_bits(index, patterns.bits), coded_bits], -1),
            log_chance,
            log_chance - against,
            torch.stack([found.energy, found.parity, part], -1) / self.encoder.message_bits,
        )

    def _likeliest(self, found: Messages) -> Messages:
        return take_entries(found, found.log_chance.topk(min(self.users, self.members)).indices)

    def _passes(self, found: Messages) -> Tensor:
        own = self.threshold.above(found.log_chance.exp()).hard
        margin = found.log_chance - self.threshold().log()
        return self.accepted(
            own, lambda: Candidates(found.bits, margin, found.evidence, torch.ones_like(own))
        )

    def _snapshot(self, state: State) -> Snapshot:
        found, followed = self._messages(state), state.pool.pattern[state.pool.alive]
        return Snapshot(
            "soft cancellation",
            state.residual.samples.square().mean() / state.setting.channel_noise,
            len(followed),
            int_to_bits(followed, self.encoder.patterns.bits),
            found.bits[0],
            found.bits[self._passes(found)],
        )
