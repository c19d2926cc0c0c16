"""Misses against false alarms from one run, as the least score of a listed message varies."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from diffura.analysis.table import Row
from diffura.evaluation.counting import list_errors
from diffura.evaluation.intervals import RatioSums
from diffura.schemes import Decoded, Frames

MOST_THRESHOLDS = 60


@dataclass
class Tradeoff:
    """For each frame, the messages sent, and the scores of its right and of its false entries."""

    frames: list[tuple[int, np.ndarray, np.ndarray]] = field(default_factory=list)

    def add(self, frame: Frames, decoded: Decoded) -> None:
        """Add a single frame. Entries that fell short of the accept test count too."""
        scores = decoded.valid.float().log() if decoded.scores is None else decoded.scores
        missed, distinct, false = list_errors(frame, replace(decoded, valid=scores > -math.inf))
        active = torch.ones_like(missed) if frame.active is None else frame.active
        right, wrong = (scores[each].double().cpu().numpy() for each in (distinct & ~false, false))
        # The message of two users is no false alarm, but both count as missed.
        right = np.sort(right)[len(right) - int((active & ~missed).sum()) :]
        self.frames.append((int(active.sum()), right, wrong))

    def rows(self) -> list[Row]:
        """The error rates with their 95% intervals, from the strictest list to the longest."""
        right, wrong = (np.concatenate([[], *(each[i] for each in self.frames)]) for i in (1, 2))
        return [self._row(least) for least in _thresholds(right, wrong)]

    def _row(self, least_score: float) -> Row:
        sent, right, wrong = np.array(
            [(n, (a >= least_score).sum(), (b >= least_score).sum()) for n, a, b in self.frames]
        ).T
        alarms = sent * wrong / np.maximum(right + wrong, 1)
        errors = {"pupe": sent - right, "false_alarm": alarms, "false_per_user": wrong}
        row: Row = {"least_score": least_score, "frames": len(sent)}
        for name, counts in errors.items():
            sums = RatioSums()
            sums.add(counts.tolist(), sent.tolist())
            estimate = sums.estimate(error_rate=True)
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
        return row


def _thresholds(right: np.ndarray, wrong: np.ndarray) -> list[float]:
    """Scores that follow both rates on a log scale: dense where few errors of a kind are made."""
    chosen = set[float]()
    for ranked in (np.sort(right), np.sort(wrong)[::-1]):
        if len(ranked):
            places = np.geomspace(1, len(ranked), MOST_THRESHOLDS // 2).round().astype(int) - 1
            chosen.update(ranked[places].tolist())
    return sorted(chosen, reverse=True)
