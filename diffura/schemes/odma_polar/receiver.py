"""Rounds of pattern detection, list decoding with the rest as noise, and cancellation."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.codes.distinct import best_distinct
from diffura.codes.on_off import to_real
from diffura.codes.polar_decoder import PolarDecoder
from diffura.errors import require_bool, require_int, require_memory
from diffura.kernels import is_stock, use_kernels
from diffura.parameters import Bounded, Gate, Positive, Threshold
from diffura.schemes.base import Decoded, Receiver
from diffura.schemes.odma_polar.encoder import ODMAPolarEncoder

MAX_STEPS = 1000


class Cancelled(NamedTuple):
    """The words that have been subtracted from each frame, and what they leave."""

    bits: Tensor  #: int64 [frames, users, message_bits]
    valid: Tensor  #: bool [frames, users]
    residual: Tensor  #: [frames, real uses]


class Round(NamedTuple):
    """One try at some patterns of the frames that are still going."""

    frames: Tensor  #: int64 [going]: their places in the batch
    tried: Tensor  #: bool [going, patterns]; the rest is padding
    llr: Tensor  #: [going, patterns, length]
    bits: Tensor  #: int64 [going, patterns, message_bits], with the pattern's own bits first
    passed: Tensor  #: bool [going, patterns]: tried, and with the right CRC
    present: Gate  #: whether the samples hold enough of the word

    @property
    def accepted(self) -> Tensor:
        """Which words to subtract, bool [going, patterns]."""
        return self.passed & self.present.hard


class ODMAPolarReceiver(Receiver):
    """A round tries `spare` more patterns than there are users left. A fruitless one is the last.

    A word must pass the CRC, and its least-squares gain must exceed `threshold`. With
    `local_noise` above 0, that share of the interference is put where the tried patterns are.
    `recheck` decodes each word again once the others are cancelled, and then goes on.
    """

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
        """The messages in y, complex [frames, channel_uses, antennas].

        Where kernels may stand in, each frame goes alone, so that it cannot depend on the batch.
        """
        lists = [self._decode(part, n0) for part in y.split(1 if use_kernels(y) else len(y))]
        return Decoded(*map(torch.cat, zip(*lists, strict=True)))

    def unroll(self, y: Tensor, n0: float) -> list[Round]:
        """The rounds before any recheck. Their LLRs and soft gates have gradients."""
        return list(self._rounds(self._start(y), n0))

    def _decode(self, y: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        state = self._start(y)
        deque(self._rounds(state, n0), maxlen=0)
        if self.recheck:
            state = self._rechecked(state, n0)
            deque(self._rounds(state, n0), maxlen=0)
        scores = torch.zeros_like(state.valid, dtype=state.residual.dtype)
        scores = scores.masked_fill(~state.valid, -math.inf)
        bits, scores = best_distinct(state.bits, scores, self.users)
        return bits, scores == 0

    def _start(self, y: Tensor) -> Cancelled:
        size = 64 * len(y) * (self.users + self.spare) * self.encoder.code.length
        require_memory(f"a round for {self.users} users", size, y.device)
        bits = y.new_zeros(len(y), self.users, self.encoder.message_bits, dtype=torch.int64)
        return Cancelled(bits, bits[..., 0].bool(), to_real(y.mean(-1)))

    def _rounds(self, state: Cancelled, n0: float) -> Iterator[Round]:
        """Each round, once it has updated `state` in place. Finished frames leave the batch."""
        going = ~state.valid.all(1)
        frames = torch.arange(len(going), device=going.device)
        for _ in range(self.steps):
            frames = frames[going]
            if len(frames) == 0:
                return
            bits, valid, residual = (part[frames] for part in state)
            missing = (~valid).sum(1, keepdim=True)
            scores = self.encoder.patterns.totals(residual.abs())
            width = min(int(missing.max()) + self.spare, scores.shape[1])
            patterns = scores.topk(width).indices
            tried = torch.arange(width, device=frames.device) < missing + self.spare
            found = self._try(frames, patterns, tried, residual, n0)
            taken = found.accepted & (found.accepted.cumsum(1) <= missing)
            valid, order = torch.cat([valid, taken], 1).byte().sort(descending=True, stable=True)
            bits = torch.cat([bits, found.bits], 1).take_along_dim(order[:, : self.users, None], 1)
            valid = valid[:, : self.users].bool()
            residual = residual - self.encoder.superposed(found.bits, taken)
            for whole, part in zip(state, (bits, valid, residual), strict=True):
                whole.index_copy_(0, frames, part)
            going = taken.any(1) & ~valid.all(1)
            yield found

    def _rechecked(self, state: Cancelled, n0: float) -> Cancelled:
        """Put each word back and decode its pattern, which drops or mends what passed by chance."""
        encoder, (bits, valid, residual) = self.encoder, state
        frames = torch.arange(len(bits), device=bits.device)
        found = self._try(
            frames, encoder.pattern_of(bits), valid, residual, n0, encoder.symbols(bits)
        )
        change = encoder.superposed(bits, valid) - encoder.superposed(found.bits, found.accepted)
        return Cancelled(found.bits, found.accepted, residual + change)

    def _try(
        self,
        frames: Tensor,
        patterns: Tensor,
        tried: Tensor,
        residual: Tensor,
        n0: float,
        restored: Tensor | None = None,
    ) -> Round:
        """Decode `patterns` [frames, count], with any symbols that are `restored` to each."""
        encoder = self.encoder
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
        return Round(frames, tried, llr, bits, decision.passed & tried, self.threshold.above(gains))

    def _placed(self, interference: Tensor, powers: Tensor, positions: Tensor) -> Tensor:
        """The interference at each of `positions`, from its mean and the tried patterns' powers."""
        load = self.encoder.patterns.superpose(positions, powers.expand(positions.shape))
        others, mean = (
            self.encoder.patterns.read(load, positions) - powers,
            load.mean(1)[:, None, None],
        )
        share = self.local_noise() * (interference / mean).clamp_max(1)
        return (interference + share * (others - mean)).clamp_min(0)
