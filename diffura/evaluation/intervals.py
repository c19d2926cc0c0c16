"""95% intervals from per-frame counts, because the users of a frame fail together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

TAIL = 0.025  # on each side


class Estimate(NamedTuple):
    """A value and its interval. What the frames cannot tell is NaN."""

    value: float
    low: float
    high: float


def _student(frames: int) -> float:
    return float(special.stdtrit(frames - 1, 1 - TAIL))


def _clopper_pearson(rate: float, trials: float) -> Estimate:
    hits, misses = rate * trials, (1 - rate) * trials
    low = float(special.betaincinv(hits, misses + 1, TAIL)) if hits > 0 else 0.0
    high = float(special.betaincinv(hits + 1, misses, 1 - TAIL)) if misses > 0 else 1.0
    return Estimate(rate, low, high)


@dataclass
class RatioSums:
    """Running sums over frames of a numerator x and a denominator y, in constant memory."""

    frames: int = 0
    x: float = 0.0
    y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0
    #: Whether every frame so far counted x events out of y trials.
    counts_events: bool = True

    def add(self, numerators: Sequence[float], denominators: Sequence[float]) -> None:
        """Add some frames."""
        for x, y in zip(numerators, denominators, strict=True):
            self.frames += 1
            self.x += x
            self.y += y
            self.xx += x * x
            self.xy += x * y
            self.yy += y * y
            self.counts_events &= 0 <= x <= y and x % 1 == 0 and y % 1 == 0

    def estimate(self, error_rate: bool = False) -> Estimate:
        """Σx / Σy with its interval.

        A proportion gets the Korn-Graubard interval: Clopper-Pearson at the number of independent
        trials that would give the variance seen between frames. With no events, or nothing else,
        there is no variance to see, and each frame counts as one trial. Other ratios get
        Student's interval.
        """
        if not self.y > 0:
            return Estimate(math.nan, math.nan, math.nan)
        ratio, frames = self.x / self.y, self.frames
        # With false messages a frame can exceed 1, so that a large rate spreads as no share can.
        unbounded = ratio > 1 or (ratio > 0.5 and self.xx > self.xy * (1 + 1e-6))
        proportion = (error_rate or self.counts_events) and not unbounded
        if proportion and (ratio in (0, 1) or frames == 1):
            return _clopper_pearson(ratio, frames)
        if frames == 1:
            return Estimate(ratio, math.nan, math.nan)
        spread = max(self.xx - 2 * ratio * self.xy + ratio**2 * self.yy, 0.0)
        half_width = _student(frames) * math.sqrt(spread * frames / (frames - 1)) / self.y
        if not proportion:
            low = ratio - half_width
            return Estimate(ratio, max(low, 0.0) if ratio >= 0 else low, ratio + half_width)
        variance = (half_width / special.ndtri(1 - TAIL)) ** 2
        trials = ratio * (1 - ratio) / variance if variance > 0 else math.inf
        return _clopper_pearson(ratio, min(trials, self.y))


def paired_difference(first: Sequence[float], second: Sequence[float]) -> Estimate:
    """The mean of first - second over the same frames, with Student's interval."""
    differences = np.subtract(first, second)
    mean, frames = round(float(differences.mean()), 14), len(differences)  # a tie is exactly 0
    if frames == 1:
        return Estimate(mean, math.nan, math.nan)
    half_width = _student(frames) * float(differences.std(ddof=1)) / math.sqrt(frames)
    return Estimate(mean, mean - half_width, mean + half_width)
