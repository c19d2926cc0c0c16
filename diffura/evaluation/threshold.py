"""The search for the Eb/N0 at which an error rate meets a target."""

import math
from collections.abc import Callable

from diffura.evaluation.intervals import Estimate

_WALK = 8  # grid points that the search for each end of the interval goes past the estimate
_FIRST_STRIDE = 2

#: The error rate at a grid point. A rough probe may stop once its interval misses the target.
Probe = Callable[[int, bool], Estimate]


def find_crossing(probe: Probe, target: float, reach: int) -> Estimate:
    """Where on the grid -reach..reach a falling error rate crosses `target`.

    Rough probes bracket the crossing, and full ones place it by log-linear interpolation. The
    interval runs between the crossings of the rate's lower and upper limits. An end that the
    frames cannot place is NaN, and so is everything if the grid has no crossing.
    """
    left = _bracket(lambda point: probe(point, True).value > target, reach)
    known: dict[int, Estimate] = {}

    def full(point: int) -> Estimate:
        if point not in known:
            known[point] = probe(point, False)
        return known[point]

    def crossing(rate: Callable[[Estimate], float], point: int | None) -> float:
        if point is None:
            return math.nan
        for _ in range(_WALK + 1):
            if not -reach <= point < reach:
                break
            if rate(full(point)) <= target:
                point -= 1
            elif rate(full(point + 1)) <= target:
                return point + _fraction(rate(full(point)), rate(full(point + 1)), target)
            elif full(point + 1).value == 0:
                break  # more energy cannot lower the limit of a point with no errors
            else:
                point += 1
        return math.nan

    value = crossing(lambda estimate: estimate.value, left)
    if math.isnan(value):
        return Estimate(math.nan, math.nan, math.nan)
    low = crossing(lambda estimate: estimate.low, math.floor(value))
    high = crossing(lambda estimate: estimate.high, math.floor(value))
    return Estimate(value, min(low, value), max(high, value))


def _bracket(too_high: Callable[[int], bool], reach: int) -> int | None:
    """A grid point whose rate is too high while the next one's is not."""
    direction = 1 if too_high(0) else -1
    near, far, stride = 0, 0, _FIRST_STRIDE
    while too_high(far) == (direction == 1):
        if abs(far) == reach:
            return None
        near, far, stride = far, direction * min(abs(far) + stride, reach), 2 * stride
    left, right = sorted((near, far))
    while right - left > 1:
        middle = (left + right) // 2
        left, right = (middle, right) if too_high(middle) else (left, middle)
    return left


def _fraction(above: float, below: float, target: float) -> float:
    if below == 0:
        return 1 - target / above
    return math.log(above / target) / math.log(above / below)
