"""A colour, a marker and a dash for each curve of a figure."""

from collections.abc import Sequence
from typing import Any

Style = dict[str, Any]

_COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#b2439a", "#e69f00",
    "#56b4e9", "#7a4b22", "#222222", "#8a9a00", "#6a4fd0",
)  # fmt: skip
_MARKERS = "osD^vPX<>h"
DASHES = ("-", (0, (5, 2)), (0, (1, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (3, 1, 1, 1, 1, 1)))


def styles_of(labels: Sequence[str]) -> dict[str, Style]:
    """Labels such as "decoder 2, d = 3" get a colour for their start and a dash for their end."""
    parts = {
        label: label.rpartition(", ")[::2] if ", " in label else (label, "") for label in labels
    }
    heads = list(dict.fromkeys(head for head, _ in parts.values()))
    tails = list(dict.fromkeys(tail for _, tail in parts.values()))
    families = {head: [t for h, t in parts.values() if h == head] for head in heads}
    fits = 1 < len(heads) <= len(_COLOURS) and max(map(len, families.values())) <= len(DASHES)
    if not fits or (len(tails) == len(parts) <= len(_COLOURS)):  # nothing recurs across families
        return {label: _style(n, n // len(_COLOURS)) for n, label in enumerate(parts)}
    shared = len(tails) <= len(DASHES) and len(heads) < len(parts)
    return {
        label: _style(heads.index(head), (tails if shared else families[head]).index(tail))
        for label, (head, tail) in parts.items()
    }


def _style(family: int, member: int) -> Style:
    colour = _COLOURS[family % len(_COLOURS)]
    return {
        "color": colour,
        "marker": _MARKERS[family % len(_MARKERS)],
        "linestyle": DASHES[member % len(DASHES)],
        "markerfacecolor": "white" if member % 2 else colour,
    }
