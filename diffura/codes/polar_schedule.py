"""The order in which successive cancellation walks through a polar code's tree."""

import bisect
from collections.abc import Iterator

#: The steps of a walk through the tree: down to either child, back up, and the two kinds of leaf.
LEFT, RIGHT, JOIN, FROZEN, REPEATED = range(5)


def walk(positions: list[int], start: int, size: int) -> Iterator[tuple[int, int, int]]:
    """(step, first input, size) for a subtree, given the rising inputs that are not frozen."""
    first, stop = (bisect.bisect_left(positions, at) for at in (start, start + size))
    if first == stop or positions[first] == start + size - 1:
        yield FROZEN if first == stop else REPEATED, start, size
        return
    yield LEFT, start, size
    yield from walk(positions, start, size // 2)
    yield RIGHT, start, size
    yield from walk(positions, start + size // 2, size // 2)
    yield JOIN, start, size
