"""The shape that all receivers share: a step, the loop that repeats it, and what it shows."""

from diffura.iteration.loop import Iteration, iterate
from diffura.iteration.watching import Snapshot, report, watched

__all__ = ["Iteration", "Snapshot", "iterate", "report", "watched"]
