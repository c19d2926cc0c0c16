"""Frames of 800 users at 50 antennas, near their threshold, against release 0.2.0."""

from benchmarks.release import against_release
from diffura.analysis.table import Table

WORDS = "experiment=mimo_learned users=800 ebn0_db=-12.6 seed=31"


def measure() -> list[Table]:
    """Both versions with their default receiver."""
    return [against_release(WORDS, 6, "0.2.0")]
