"""Rounds of decoding and fitting, for a frame whose levels are not known.

The scheme guesses the levels from the signal's structure. Then each round decodes, takes the gain
from the decoded words, and takes the noise and the undecoded users from what they leave.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.power import power
from diffura.kernels import flush_denormals
from diffura.schemes.blind.levels import LevelEstimator, Levels, gain_from_power
from diffura.schemes.blind.word_fit import WordFit, fit_taps, fit_words
from diffura.schemes.link import Link

MAX_ROUNDS = 4
#: A receiver is told of at least this much noise: an Eb/N0 of 40 dB.
LEAST_N0 = 1e-4
#: Where the phase is a guess and a smaller share of the users decodes, `PHASES` are tried.
FOUND_SHARE = 0.7
PHASES = 8


@dataclass(frozen=True)
class Known:
    """The levels that the user gave."""

    users: int | None = None
    n0: float | None = None
    gain: complex | None = None


class Reception(NamedTuple):
    """The messages of one frame, and its levels, given or estimated."""

    bits: Tensor  #: int64 [messages, message_bits]
    gain: complex
    n0: float
    users: int
    explained: float = 1.0  #: the share of the users, or of their power, that the words account for
    amplitude: float = 0.0  #: the root mean square of the frame's samples


class _Round(NamedTuple):
    listed: Tensor  #: the receiver's own list
    fit: WordFit
    levels: Levels


class BlindDecoder:
    """`link_for(users)` gives links that differ from `link` only in the receiver's user count.

    With no `estimator`, the user count and n0 must be known.
    """

    def __init__(
        self, link: Link, link_for: Callable[[int], Link], estimator: LevelEstimator | None
    ) -> None:
        self.link, self.link_for, self.estimator = link, link_for, estimator

    @torch.no_grad()
    def __call__(self, y: Tensor, known: Known) -> Reception:
        """Decode one frame, complex [channel_uses, antennas], of any scale."""
        if not y.any():
            nothing = y.new_zeros(0, self.link.message_bits, dtype=torch.int64)
            return Reception(nothing, 0, math.nan, 0)
        y, known, scale = self._normalised(y, known)
        first = self._first_levels(y, known)
        if self._is_informed(known):
            listed = self._receive(y, first, known)
            best = _Round(listed, self._fit(listed, y), first)
        else:
            best = self._refine(y, self._round(y, first, known), first, known)
            if first.phase_is_guess and not known.gain and self._looks_turned(best):
                best = self._search_phase(y, best, first, known)
        bits, levels = best.listed if known.users else best.fit.bits, best.levels
        explained = self._explained(y, best)
        return Reception(
            bits, levels.gain * scale, levels.n0, round(levels.users), explained, scale
        )

    @torch.no_grad()
    def trial(self, y: Tensor, known: Known) -> float:
        """Decode a frame in one round, and return the share of its energy that the words fit."""
        if not y.any():
            return 0.0
        y, known, _ = self._normalised(y, known)
        fit = self._fit(self._receive(y, self._first_levels(y, known), known), y)
        return max(1 - float(power(fit.residual).mean()), 0.0) if len(fit.bits) else 0.0

    def _normalised(self, y: Tensor, known: Known) -> tuple[Tensor, Known, float]:
        """The frame at unit power, the known levels to match, and the scale that was taken out."""
        peak = float(y.abs().max())
        scale = peak * math.sqrt(float(power(y / peak).mean()))
        y = (y / scale).to(self.link.device, torch.complex64)
        return y, replace(known, gain=known.gain and known.gain / scale), scale

    def _is_informed(self, known: Known) -> bool:
        return bool(known.users and known.n0 and (known.gain or self.estimator is None))

    def _first_levels(self, y: Tensor, known: Known) -> Levels:
        if known.users and known.n0 and self._is_informed(known):
            gain = known.gain or gain_from_power(self.link, y, known.users, known.n0)
            return Levels(gain, known.n0 * abs(gain) ** 2, known.users)
        first = self._estimate(y, known.gain)
        if known.users and not known.gain:
            first = self._with_users(y, first, known.users, known.n0)
        return self._settled(first, known)

    def _fit(self, bits: Tensor, y: Tensor) -> WordFit:
        encoder, taps = self.link.encoder, self.link.channel.taps
        return fit_words(encoder, bits, y) if taps == 1 else fit_taps(encoder, bits, y, taps)

    def _explained(self, y: Tensor, last: _Round) -> float:
        """The lesser of two shares: of the users, and of the power above the noise."""
        if len(last.fit.bits) == 0:
            return 0.0
        left, noise = float(power(last.fit.residual).mean()), last.levels.noise
        excess = max(left - noise * (1 + 4 / math.sqrt(y.numel())), 0)  # beyond chance
        by_power = 1 - excess / max(1 - noise, excess, 1e-9)
        return min(len(last.fit.bits) / max(round(last.levels.users), 1), by_power)

    def _looks_turned(self, last: _Round) -> bool:
        """Whether many users are missing, or the words' gains differ more than noise explains."""
        gains, levels = last.fit.gains, last.levels
        variance = (
            max(float(power(last.fit.residual).mean()), levels.noise) / self.link.message_bits
        )
        spread = float(power(gains - levels.gain).sum()) / variance
        limit = 1.1 * gains.numel() + 3 * math.sqrt(gains.numel())
        return len(gains) < FOUND_SHARE * levels.users or spread > limit

    def _search_phase(self, y: Tensor, best: _Round, first: Levels, known: Known) -> _Round:
        """Try evenly spaced phases, from the fitted one: a quarter turn may give wrong words."""
        fitted = cmath.phase(best.levels.gain)
        turns = [fitted + 2 * math.pi * step / PHASES for step in range(1, PHASES)]
        starts = [replace(first, gain=cmath.rect(abs(first.gain), turn)) for turn in turns]
        tries = [(self._round(y, start, known), start) for start in starts]
        tried, start = min(tries, key=lambda pair: _unexplained(pair[0]))
        other = self._refine(y, tried, start, known)
        return other if _unexplained(other) < _unexplained(best) - 10 * best.levels.noise else best

    def _refine(self, y: Tensor, last: _Round, used: Levels, known: Known) -> _Round:
        """Decode again until the levels that a round used are those that it finds."""
        for _ in range(MAX_ROUNDS - 1):
            if _agree(used, last.levels):
                break
            used = last.levels
            last = self._round(y, used, known, last.fit.bits)
        return last

    def _round(self, y: Tensor, levels: Levels, known: Known, kept: Tensor | None = None) -> _Round:
        listed = self._receive(y, levels, known)
        fit = fit_words(self.link.encoder, listed if kept is None else torch.cat([listed, kept]), y)
        if len(fit.bits) == 0:
            return _Round(listed, fit, levels)
        fading = self.link.channel.fading
        gain = known.gain or complex(power(fit.gains).mean().sqrt() if fading else fit.gains.mean())
        rest = self._estimate(fit.residual, gain)
        noise = rest.noise if rest.users > 0.5 else float(power(fit.residual).mean())
        found = Levels(gain, noise, len(fit.bits) + rest.users)
        return _Round(listed, fit, self._settled(found, known))

    def _receive(self, y: Tensor, levels: Levels, known: Known) -> Tensor:
        """The receiver's list. An estimated count gets some room, since a full list cuts words."""
        link = self.link_for(known.users or _with_room(levels.users))
        decoded = link.receiver(y[None] / levels.gain, levels.n0)
        return decoded.bits[decoded.valid]

    def _estimate(self, y: Tensor, gain: complex | None) -> Levels:
        assert self.estimator is not None
        with flush_denormals():
            return self.estimator(self.link, y, gain)

    def _with_users(self, y: Tensor, levels: Levels, users: int, n0: float | None) -> Levels:
        """A known count makes the received power a better guide to the gain."""
        size = abs(levels.gain) * math.sqrt(levels.users / users)
        size = gain_from_power(self.link, y, users, n0) if n0 else size
        return replace(levels, gain=cmath.rect(size, cmath.phase(levels.gain)))

    def _settled(self, levels: Levels, known: Known) -> Levels:
        """The estimates within what is possible, and the known levels in their place."""
        gain, users = levels.gain, levels.users
        shannon = math.sqrt(max(levels.noise, 1e-9) * math.log(2) / self.link.antennas)
        if abs(gain) < shannon and not known.gain:  # noise alone passes for many faint users
            gain, users = cmath.rect(shannon, cmath.phase(gain)), users * (abs(gain) / shannon) ** 2
        energy = abs(gain) ** 2
        noise = known.n0 * energy if known.n0 else max(levels.noise, LEAST_N0 * energy)
        return replace(levels, gain=gain, noise=noise, users=known.users or users)


def _with_room(users: float) -> int:
    return round(1.04 * users) + 1


def _unexplained(last: _Round) -> float:
    return float(power(last.fit.residual).sum())


def _agree(used: Levels, found: Levels) -> bool:
    return (
        abs(found.gain / used.gain - 1) < 0.05
        and abs(math.log(found.n0 / used.n0)) < 0.15
        and -0.1 * found.users - 0.5 < found.users - used.users < 0.02 * found.users + 0.5
    )
