"""The soft ODMA receiver: its loop, and the list that it ends with."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.utils._pytree import tree_map

from diffura.bits import int_to_bits
from diffura.codes.on_off import to_real
from diffura.errors import require_int, require_memory, require_real
from diffura.kernels import use_kernels
from diffura.kernels.gradients import recomputed
from diffura.parameters import Gate, Threshold
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.odma.beliefs import HARD_WRAP, SOFT_WRAP, belief, likeliest_word
from diffura.schemes.odma.encoder import ODMAEncoder
from diffura.schemes.odma.pool import Pool, Residual
from diffura.schemes.odma.step import PerStep, Setting, State, Step

MAX_STEPS = 10_000
#: The receiver takes a symbol's SNR to be at most this. Beyond it, one unseen user on a position
#: is too far out in the tail of a Gaussian.
MAX_SNR = 8.0
#: A step makes progress if it takes this much of one user's energy out of the residual.
PROGRESS = 0.25
_SPARE = 16  # members beyond the pool's share, which matter when the users are few


class Unrolled(NamedTuple):
    """The soft values of a run."""

    signals: Tensor  #: real [graded steps, frames, 2 channel_uses]: the estimated sum of the words
    bits: Tensor  #: int64 [frames, users, message_bits]: the likeliest messages at the end
    listed: Gate  #: [frames, users]: whether each passes the threshold


class ODMAReceiver(Receiver):
    """Belief propagation between the samples and a pool of `pool` x `users` likely patterns.

    A frame ends after `steps`, or after `patience` steps without progress. `unroll` runs no
    more than `unroll_steps`, of which the last `graded_steps` carry a gradient.
    """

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
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder, self.users = encoder, require_int("users", users)
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        self.patience = require_int("receiver.patience", patience)
        members = math.ceil(require_real("receiver.pool", pool, 1, 1000) * users) + _SPARE
        self.members = min(members, encoder.patterns.count)
        self.wrap = require_int("receiver.wrap", wrap, 0, 100)
        self.unroll_steps = min(require_int("receiver.unroll_steps", unroll_steps), steps)
        self.graded_steps = require_int("receiver.graded_steps", graded_steps)
        self.step = Step(steps, damping, field_gain, extrinsic_gain, odds_gain)
        self.threshold = Threshold("threshold", threshold, width=1.0)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The likeliest `users` messages, as far as their probabilities pass the threshold."""
        samples, setting = self._prepared(y, n0)
        batches = samples.split(1) if use_kernels(y) else [samples]
        lists = [self._listed(*self._settled(each, setting), setting) for each in batches]
        bits, probability = map(torch.cat, zip(*lists, strict=True))
        return Decoded(bits, self.threshold.above(probability).hard)

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first steps, differentiable in y and in the receiver's constants."""
        samples, setting = self._prepared(*self.checked(y, n0))
        state, signals = self._start(samples, setting), []
        first = max(self.unroll_steps - self.graded_steps, 0)
        for step in range(first):
            with torch.no_grad():
                state = self.step(samples, state, setting, step)
        for step in range(first, self.unroll_steps):
            state = recomputed(self.step, samples, state, setting, step)
            signals.append(samples - state.residual.samples)
        with torch.no_grad():
            bits, probability = self._listed(state.pool, state.residual, setting)
        return Unrolled(torch.stack(signals), bits, self.threshold.above(probability))

    @torch.no_grad()
    def residuals(self, y: Tensor, n0: float) -> Iterator[Tensor]:
        """What each of the steps leaves of y, real [frames, 2 channel_uses]."""
        samples, setting = self._prepared(*self.checked(y, n0))
        state = self._start(samples, setting)
        for step in range(self.steps):
            state = self.step(samples, state, setting, step)
            yield state.residual.samples

    def _prepared(self, y: Tensor, n0: float) -> tuple[Tensor, Setting]:
        """Every antenna has the same signal, so their mean holds all that is known."""
        levels, amplitudes = self.encoder.amplitudes()
        noise = max(n0 / 2 / self.antennas, self.encoder.symbol_energy / MAX_SNR)
        setting = Setting(self.encoder, levels, amplitudes.detach(), self.users, noise, self.wrap)
        return to_real(y.mean(-1)), setting

    def _start(self, y: Tensor, setting: Setting) -> State:
        patterns, shape = self.encoder.patterns, (len(y), self.members)
        size = len(y) * (100 * self.members * patterns.length + 24 * patterns.count)
        require_memory(f"a pool of {self.members} patterns", size, y.device)
        index = torch.arange(self.members, device=y.device).repeat(len(y), 1)
        zeros = y.new_zeros(*shape, patterns.length)
        pool = Pool(index, y.new_zeros(shape), index < 0, zeros, zeros)
        residual = Residual.of(y, setting.noise, pool, patterns)
        return State(pool, residual, y.new_zeros(len(y), patterns.count))

    def _settled(self, y: Tensor, setting: Setting) -> tuple[Pool, Residual]:
        """Step until each frame has ended. Frames that have ended leave the batch."""
        state = self._start(y, setting)
        ended, frames = state[:2], torch.arange(len(y), device=y.device)
        least, idle = y.square().sum(1), torch.zeros_like(frames)
        for step in range(self.steps):
            state = self.step(y, state, setting, step)
            energy = state.residual.samples.square().sum(1)
            better = energy < least - PROGRESS * self.encoder.message_bits
            least, idle = energy.where(better, least), (idle + 1) * ~better
            going = ((idle < self.patience) & (step + 1 < self.steps)).nonzero()[:, 0]
            if len(going) < len(frames):
                ended = tree_map(lambda a, b, at=frames: a.index_copy(0, at, b), ended, state[:2])
                if len(going) == 0:
                    break
                y, state, frames, least, idle = tree_map(
                    lambda each, at=going: each[at], (y, state, frames, least, idle)
                )
        return ended

    def _listed(self, pool: Pool, residual: Residual, setting: Setting) -> tuple[Tensor, Tensor]:
        """The likeliest messages, [frames, users, message_bits], and their probabilities."""
        code, patterns = self.encoder.code, self.encoder.patterns
        places = pool.odds.topk(min(self.users + self.users // 8 + 4, self.members)).indices
        index = pool.pattern.gather(1, places)
        mean, second = (m.take_along_dim(places[..., None], 1) for m in (pool.mean, pool.second))
        field, snr = residual.seen_by(
            patterns.positions(index), mean, second, setting.amplitude(index), setting.noise
        )
        found = belief(code, field, snr, HARD_WRAP)
        words, part = likeliest_word(code, field, snr)
        whole = torch.maximum(found.energy + found.parity, part)
        chance = logsigmoid(setting.prior + whole) + part - whole
        chance, order = chance.topk(min(self.users, self.members))
        bits = torch.cat([int_to_bits(index, patterns.bits), words], -1)
        return bits.take_along_dim(order[..., None], 1), chance.exp()
