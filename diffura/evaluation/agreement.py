"""Whether two runs of a point have the same error rate, and which stored points to run again."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from diffura.evaluation.figures import StoredFigure

FEWEST_FRAMES = 12  #: with fewer on either side, no outcome would be rare enough to fail
_ENOUGH_HITS = 20
_DRAWS = 1000  # at a time


def agreement(first: Mapping[int, int], second: Mapping[int, int], smallest: float) -> float:
    """The two-sided p-value of a permutation test on the errors of two sets of frames.

    Each maps a number of errors to the frames that had so many. Frames are dealt out whole, so it
    holds however their users fail together. The deals go on until they can tell `smallest`.
    """
    errors = np.array(sorted({*first, *second}))
    own = np.array([second.get(count, 0) for count in errors])
    pooled = own + [first.get(count, 0) for count in errors]
    source, hits, draws = np.random.default_rng(0), np.zeros(2), 0
    while hits.min() < _ENOUGH_HITS and draws < 10 / smallest:
        dealt = source.multivariate_hypergeometric(pooled, own.sum(), _DRAWS) @ errors
        hits += (dealt <= own @ errors).sum(), (dealt >= own @ errors).sum()
        draws += _DRAWS
    return min(1.0, float(2 * (hits.min() + 1) / (draws + 1)))


class Rerun(NamedTuple):
    """A stored point, and the fresh frames that it gets."""

    figure: StoredFigure
    point: dict[str, Any]
    frames: int


def plan(figures: Sequence[StoredFigure], seconds: float) -> list[Rerun]:
    """Share out the time by the stored costs: one point of every curve, then a second, and so on.

    The plan is made before any frame is run, so no result has a bearing on it.
    """
    curves: dict[object, list[Rerun]] = {}
    for figure in figures:
        for point in figure.points:
            if point["frames"] >= FEWEST_FRAMES:
                curve = (figure.experiment, figure.links[point["link"]]["label"])
                curves.setdefault(curve, []).append(Rerun(figure, point, point["frames"]))
    chosen: dict[str, Rerun] = {}
    for turn in zip_longest(*(sorted(points, key=_rank) for points in curves.values())):
        new = {each.point["key"]: each for each in turn if each and each.point["key"] not in chosen}
        waiting = sorted(new.values(), key=lambda each: each.point["seconds"])
        for place, each in enumerate(waiting):
            cost = _frame_seconds(each)
            share = int(seconds / (len(waiting) - place) / cost)
            frames = max(FEWEST_FRAMES, min(each.frames, share))
            if frames * cost <= seconds:
                chosen[each.point["key"]] = each._replace(frames=frames)
                seconds -= frames * cost
    return sorted(chosen.values(), key=lambda each: (each.figure.experiment, each.point["curve"]))


def _frame_seconds(rerun: Rerun) -> float:
    return max(rerun.point["seconds"] / rerun.point["frames"], 1e-6)


def _rank(rerun: Rerun) -> tuple[float, float]:
    """A change shows best where the curve falls: cheap points with 1% to 50% lost come first."""
    missed, messages = rerun.point["sums"]["pupe"][:2]
    rate = max(missed / max(messages, 1), 1e-6)
    return max(math.log(0.01 / rate), 5 * math.log(rate / 0.5), 0), _frame_seconds(rerun)
