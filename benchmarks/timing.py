"""Timing of two ways to do the same work, and the peak memory of one."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil
from scipy import stats

Result = TypeVar("Result")


class Comparison(NamedTuple):
    """Seconds a call for a reference and for our tuned path."""

    what: str
    reference: str
    reference_seconds: float
    tuned_seconds: float
    first_call_seconds: float  #: of the tuned path, with compiling or loading the compiled code


def seconds(work: Callable[[], object], at_least: float = 0.0) -> float:
    """The mean CPU time of `work`, repeated until `at_least` seconds have passed."""
    start, calls = time.process_time(), 0
    while calls == 0 or time.process_time() - start < at_least:
        work()
        calls += 1
    return (time.process_time() - start) / calls


def compare(
    what: str,
    reference_name: str,
    reference: Callable[[], object],
    tuned: Callable[[], object],
    rounds: int = 3,
) -> Comparison:
    """Time the two in turn, and keep each one's best round."""
    first_call = seconds(tuned)
    times = [(seconds(reference, 0.1), seconds(tuned, 0.1)) for _ in range(rounds)]
    best_reference, best_tuned = map(min, zip(*times, strict=True))
    return Comparison(what, reference_name, best_reference, best_tuned, first_call)


def paired_ratio(reference: np.ndarray, own: np.ndarray) -> str:
    """The ratio of the mean times on the same frames, with its 95% interval: "1.02 ± 0.03"."""
    ratio, count = own.mean() / reference.mean(), len(own)
    spread = np.std(own - ratio * reference, ddof=1) / reference.mean()
    return f"{ratio:.3f} ± {stats.t.ppf(0.975, count - 1) * spread / count**0.5:.3f}"


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource  # which Windows lacks

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _with_peak(work: Callable[[str], float], words: str) -> tuple[float, float]:
    return work(words), peak_bytes() / 1e6


def alone(work: Callable[[str], float], words: str) -> tuple[float, float]:
    """CPU seconds, and the peak MB of a process that does nothing else."""
    return apart(_with_peak, work, words)


def apart(work: Callable[..., Result], *arguments: Any) -> Result:
    """The result of `work`, from a process of its own."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(work, *arguments).result()
