"""Rounds of pattern detection, list decoding with the rest as noise, and cancellation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.codes.on_off import to_real
from diffura.codes.polar_decoder import PolarDecoder
from diffura.errors import require_bool, require_int, require_memory
from diffura.inference.parts import Candidates
from diffura.iteration import Snapshot, iterate, report, watched
from diffura.iteration.batches import in_batches
from diffura.iteration.lists import best_scored, join_entries, take_entries, valid_first
from diffura.kernels import is_stock
from diffura.parameters import Bounded, Gate, Positive, Threshold
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.odma_polar.encoder import ODMAPolarEncoder

MAX_STEPS = 1000


class Cancelled(NamedTuple):
    """The messages that have been subtracted from each frame, and the samples that are left."""

    bits: Tensor  #: int64 [frames, users, message_bits]
    valid: Tensor  #: bool [frames, users]
    scores: Tensor  #: [frames, users]
    residual: Tensor  #: [frames, real uses]
    frames: Tensor  #: int64 [frames]: their places in the batch
    done: Tensor  #: bool [frames]


class Round(NamedTuple):
    """One try at some patterns of the frames that are still going."""

    frames: Tensor  #: int64 [going]: their places in the batch
    tried: Tensor  #: bool [going, patterns]; the rest is padding
    llr: Tensor  #: [going, patterns, length]
    bits: Tensor  #: int64 [going, patterns, message_bits], with the pattern's own bits first
    passed: Tensor  #: bool [going, patterns]: tried, and with the right CRC
    present: Gate  #: whether the samples hold enough of the codeword

    @property
    def accepted(self) -> Tensor:
        """Which codewords to subtract, bool [going, patterns]."""
        return self.passed & self.present.hard

    @property
    def scores(self) -> Tensor:
        """The log-odds of the soft gate, [going, patterns]."""
        return self.present.soft.detach().logit(1e-7)


class ODMAPolarReceiver(Receiver):
    """A round tries `spare` more patterns than there are users left. A fruitless one is the last.

    A codeword must pass the CRC, and its least-squares gain must exceed `threshold`. With
    `local_noise` above 0, that share of the interference is put where the tried patterns are.
    `recheck` decodes each codeword again once the others are cancelled, and then goes on.
    """

    accept_statistics = 2  # the codeword's gain, and the log of 1 + the mean size of its LLRs

    def __init__(
        self,
        encoder: ODMAPolarEncoder,
        users: int,
        antennas: int = 1,
        steps: int = 30,
        list_size: int | Sequence[int] = 128,
        spare: int = 5,
        threshold: float = 0.5,
        noise_scale: float = 1.0,
        local_noise: float = 0.0,
        recheck: bool = False,
    ) -> None:
        super().__init__(encoder.channel_uses, antennas)
        self.encoder = encoder
        self.users = require_int("users", users)
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        self.decoder = PolarDecoder(encoder.code, list_size)
        self.spare = require_int("receiver.spare", spare, 0)
        self.threshold = Threshold("receiver.threshold", threshold)
        self.noise_scale = Positive("receiver.noise_scale", noise_scale, None, 0.01, 100)
        self.local_noise = Bounded("receiver.local_noise", local_noise, 0, 1)
        self.recheck = require_bool("receiver.recheck", recheck)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The messages in y. A score rises with the codeword's least-squares gain."""
        bits, scores = in_batches(self._decode, y, n0)
        return Decoded(bits, scores > -math.inf, scores=scores)

    def unroll(self, y: Tensor, n0: float) -> list[Round]:
        """The rounds before any recheck. Their LLRs and soft gates have gradients."""
        (y, n0), rounds = self.checked(y, n0), list[Round]()
        self._rounds(self._start(y), n0, rounds)
        return rounds

    def _decode(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        state = self._rounds(self._start(y), n0, [])
        if self.recheck:
            state = self._rounds(self._rechecked(state, n0), n0, [])
        return best_scored(
            state.bits, state.scores.masked_fill(~state.valid, -math.inf), self.users
        )

    def _start(self, y: Tensor) -> Cancelled:
        size = 64 * len(y) * (self.users + self.spare) * self.encoder.code.length
        require_memory(f"a round for {self.users} users", size, y.device)
        bits = y.new_zeros(len(y), self.users, self.encoder.message_bits, dtype=torch.int64)
        valid, frames = bits[..., 0].bool(), torch.arange(len(y), device=y.device)
        return Cancelled(bits, valid, valid.to(y.real), to_real(y.mean(-1)), frames, frames < 0)

    def _rounds(self, state: Cancelled, n0: float, rounds: list[Round]) -> Cancelled:
        """Go on until each frame is full or has had a fruitless round. `rounds` collects them."""

        def step(state: Cancelled, _: int) -> Cancelled:
            missing = (~state.valid).sum(1, keepdim=True)
            energies = self.encoder.patterns.totals(state.residual.abs())
            width = min(int(missing.max()) + self.spare, energies.shape[1])
            tried = torch.arange(width, device=missing.device) < missing + self.spare
            rounds.append(found := self._try(state, energies.topk(width).indices, tried, n0))
            taken = found.accepted & (found.accepted.cumsum(1) <= missing)
            held = join_entries(state[:3], (found.bits, taken, found.scores))
            bits, valid, scores = take_entries(held, valid_first(held[1], self.users))
            residual = state.residual - self.encoder.superposed(found.bits, taken)
            if watched():
                accepted = torch.cat([state.bits[state.valid], found.bits[found.accepted]])
                self._report("cancellation", found, residual, n0, accepted)
            done = ~taken.any(1) | valid.all(1)
            return Cancelled(bits, valid, scores, residual, state.frames, done)

        return iterate(
            step, state, self.steps, done=lambda state, _: state.done, done_at_start=True
        )

    def _rechecked(self, state: Cancelled, n0: float) -> Cancelled:
        """Put each codeword back and decode it again, to drop or mend what passed by chance."""
        encoder, bits, valid = self.encoder, state.bits, state.valid
        found = self._try(state, encoder.pattern_of(bits), valid, n0, encoder.symbols(bits))
        change = encoder.superposed(bits, valid) - encoder.superposed(found.bits, found.accepted)
        kept, residual = found.accepted, state.residual + change
        if watched():
            self._report("recheck", found, residual, n0, found.bits[kept])
        return Cancelled(found.bits, kept, found.scores, residual, state.frames, kept.all(1))

    def _report(self, stage: str, found: Round, left: Tensor, n0: float, accepted: Tensor) -> None:
        patterns = found.bits[found.tried][:, : self.encoder.design.pattern_bits]
        energy = left.square().mean() * 2 * self.antennas / n0
        report(Snapshot(stage, energy, len(patterns), patterns, found.bits[found.passed], accepted))

    def _try(
        self,
        state: Cancelled,
        patterns: Tensor,
        tried: Tensor,
        n0: float,
        restored: Tensor | None = None,
    ) -> Round:
        """Decode `patterns` [frames, count], with any symbols that are `restored` to each."""
        encoder, residual = self.encoder, state.residual
        positions = encoder.patterns.positions(patterns)
        amplitudes = encoder.amplitudes[patterns][..., None]
        samples, noise = encoder.patterns.read(residual, positions), n0 / (2 * self.antennas)
        interference = (residual.square().mean(1)[:, None, None] - noise).clamp_min(0)
        if restored is None:
            powers = amplitudes.square() * tried[..., None]
            interference = self._placed(interference, powers, positions)
        else:
            samples = samples + restored
        llr = 2 * amplitudes * samples / (self.noise_scale() * (noise + interference))
        decision = (self.decoder.decide if is_stock(self.decoder) else self.decoder)(llr)
        bits = torch.cat([int_to_bits(patterns, encoder.design.pattern_bits), decision.bits], -1)
        gains = (samples * encoder.symbols(bits) / amplitudes.square()).mean(-1)
        passed, (hard, soft) = decision.passed & tried, self.threshold.above(gains)
        statistics = torch.stack([gains, llr.abs().mean(-1).log1p()], -1)
        margin = self.threshold.margin(gains)
        hard = self.accepted(hard, lambda: Candidates(bits, margin, statistics, passed))
        return Round(state.frames, tried, llr, bits, passed, Gate(hard, soft))

    def _placed(self, interference: Tensor, powers: Tensor, positions: Tensor) -> Tensor:
        """The interference at each of `positions`, from its mean and the tried patterns' powers."""
        load = self.encoder.patterns.superpose(positions, powers.expand(positions.shape))
        others, mean = (
            self.encoder.patterns.read(load, positions) - powers,
            load.mean(1)[:, None, None],
        )
        share = self.local_noise() * (interference / mean).clamp_max(1)
        return (interference + share * (others - mean)).clamp_min(0)
