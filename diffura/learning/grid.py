"""The search for the best hand-set constants, which learned ones have to beat."""

from collections.abc import Callable, Sequence
from typing import Any

_MOST_PASSES = 3


def coordinate_search(
    grid: dict[str, Sequence[Any]], score: Callable[[dict[str, Any]], float]
) -> dict[str, Any]:
    """Try each name's values in turn with the others held, until a pass changes nothing.

    `score` gets the names that differ from the hand-set values, and lower is better.
    """
    known: dict[str, float] = {}

    def scored(choice: dict[str, Any]) -> float:
        key = repr(sorted(choice.items()))
        if key not in known:
            known[key] = score(choice)
        return known[key]

    best: dict[str, Any] = {}
    for _ in range(_MOST_PASSES):
        before = best
        for name, values in grid.items():
            best = min([best, *(best | {name: value} for value in values)], key=scored)
        if best == before:
            break
    return best
