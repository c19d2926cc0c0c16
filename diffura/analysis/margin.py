"""The error bar of a mean in an analysis."""

from collections.abc import Sequence

from scipy import stats


def margin(samples: Sequence[float]) -> float:
    """Half the width of Student's 95% interval of the mean; 0 for one sample."""
    count = len(samples)
    return float(stats.t.ppf(0.975, count - 1) * stats.sem(samples)) if count > 1 else 0.0
