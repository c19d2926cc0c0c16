"""How a message is spread over a frame: Table I, and layouts like it for any other size."""

import math
import warnings
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from diffura.codes.index_modulation import MAX_BITS, MAX_SEGMENTS, capacity
from diffura.codes.tail_biting import memory_of
from diffura.errors import DiffuraError, DiffuraWarning, require_int

#: The pattern takes at least the two bits of one QPSK symbol, and the code at least one.
MIN_MESSAGE_BITS, MAX_MESSAGE_BITS = 3, 4096
MAX_CHANNEL_USES = 10_000_000
TABLE_BITS, TABLE_USES = 100, 15000
FULL = 0.97  #: a layout that takes this share of the channel uses fills the frame
CODES = ((561, 753), (133, 171), (23, 33))  #: Table I's, the longest memory first
SHORTEST_INPUT = 8  #: CRC bits bring the code's input up to this length
MOST_CRC_BITS = 12


@dataclass(frozen=True)
class Layout:
    """How a message is spread over a frame: one row of Table I."""

    segments: int  #: ga
    segment_length: int  #: Ia
    generators: Sequence[int | str]  #: GP, in octal
    reference_symbols: int  #: eRef
    crc_bits: int  #: eCRC


#: The most users of each row -> the row.
TABLE_ONE = {
    125: Layout(5, 44, (561, 753), 4, 1),
    150: Layout(4, 48, (561, 753), 5, 3),
    200: Layout(3, 58, (561, 753), 5, 4),
    250: Layout(2, 80, (133, 171), 4, 5),
    300: Layout(2, 80, (23, 33), 4, 5),
}


def table_one(users: int) -> Layout:
    """The row for this load: between two rows the next one up, and past 300 users the last."""
    require_int("users", users)
    return next((row for most, row in TABLE_ONE.items() if users <= most), TABLE_ONE[300])


def checked_sizes(message_bits: int, channel_uses: int) -> tuple[int, int]:
    """Both sizes, if they are within the limits."""
    return (
        require_int("message_bits", message_bits, MIN_MESSAGE_BITS, MAX_MESSAGE_BITS),
        require_int("channel_uses", channel_uses, 1, MAX_CHANNEL_USES),
    )


def choose_layout(users: int, message_bits: int, channel_uses: int, **keys: Any) -> Layout:
    """Table I's row wherever it fits, and otherwise a layout that fills the frame.

    `keys` are fields of `Layout`; those that are not None are kept. Unless `segment_length` is
    among them, a layout that leaves part of the frame empty is warned of.
    """
    bits, uses = checked_sizes(message_bits, channel_uses)
    given = {key: value for key, value in keys.items() if value is not None}
    layout = replace(table_one(users), **given)
    memory_of(layout.generators)  # refuses what is no list of generators
    if len(layout.generators) != 2:
        raise DiffuraError(f"SKP's QPSK needs two generators, not {layout.generators!r}")
    if "segment_length" in given:
        return layout
    require_int("segments", layout.segments, 1, MAX_SEGMENTS)
    require_int("reference_symbols", layout.reference_symbols)
    require_int("crc_bits", layout.crc_bits, 0)
    if not _fits(layout, bits, uses):
        layout = _filling(users, bits, uses, given)
    if _used(layout, bits) < FULL * uses:
        _warn_of_waste(_used(layout, bits), _filling(users, bits, uses, {}), bits, uses)
    return layout


def _input_length(layout: Layout, bits: int) -> int:
    """Bx + eCRC: the code's input bits, and so its symbols."""
    return bits - capacity(layout.segments, layout.segment_length) + layout.crc_bits


def _used(layout: Layout, bits: int) -> int:
    """La · Lx."""
    rows = layout.segments * layout.segment_length
    return rows * (layout.reference_symbols + _input_length(layout, bits))


def _fits(layout: Layout, bits: int, uses: int) -> bool:
    return (
        capacity(layout.segments, layout.segment_length) <= min(bits - 1, MAX_BITS)
        and _input_length(layout, bits) > memory_of(layout.generators)
        and _used(layout, bits) <= uses
    )


def _filling(users: int, bits: int, uses: int, given: dict[str, Any]) -> Layout:
    """The row of Table I with as many sent bits a channel use, resized to the frame.

    It gets fewer segments if it must. Each segment is found from its own share of the energy, so
    the pattern may carry only half of the message. With one segment, two users in a row have
    nothing else to tell them apart, so a second is kept whatever the share.
    """
    row = replace(table_one(math.ceil(users * bits * TABLE_USES / (uses * TABLE_BITS))), **given)
    counts = [row.segments] if "segments" in given else range(row.segments, 0, -1)
    for segments in counts:
        layout = _widest(replace(row, segments=segments), bits, uses, given)
        if layout is None:
            continue
        share = capacity(segments, layout.segment_length) / bits
        balanced = (share <= 0.5 or segments == 2) and layout.segment_length > 1
        if segments == counts[-1] or (balanced and _used(layout, bits) >= 0.85 * uses):
            return _lengthened(layout, bits, uses, given)
    keys = "".join(f", {key}={value}" for key, value in given.items())
    raise DiffuraError(
        f"no SKP layout has message_bits={bits}, channel_uses={uses}{keys}; "
        f"{'leave a key of the layout out, or ' * bool(given)}raise channel_uses"
    )


def _widest(row: Layout, bits: int, uses: int, given: dict[str, Any]) -> Layout | None:
    """`row` with the longest segments that fit, and with a code that suits its input."""
    lengths = range(1, uses + 1)
    for pattern_bits in range(min(bits - 1, MAX_BITS), 0, -1):
        crc_bits = given.get("crc_bits", max(row.crc_bits, SHORTEST_INPUT - bits + pattern_bits))
        inputs = bits - pattern_bits + crc_bits
        most = min(memory_of(row.generators), inputs // 2)
        code = next((code for code in CODES if memory_of(code) <= most), CODES[-1])
        width = min(
            uses // (row.segments * (row.reference_symbols + inputs)),
            bisect_left(lengths, pattern_bits + 1, key=lambda n: capacity(row.segments, n)),
        )
        layout = Layout(
            row.segments, width, given.get("generators", code), row.reference_symbols, crc_bits
        )
        if width and capacity(row.segments, width) == pattern_bits and _fits(layout, bits, uses):
            return layout
    return None


def _lengthened(layout: Layout, bits: int, uses: int, given: dict[str, Any]) -> Layout:
    """With the fewest further CRC bits, and then references, that fill the frame."""
    rows = layout.segments * layout.segment_length
    length = _used(layout, bits) // rows
    extra = max(min(math.ceil(FULL * uses / rows), uses // rows) - length, 0)
    if extra > length:  # a very short message: they would take most of its energy
        return layout
    checks = 0 if "crc_bits" in given else min(extra, MOST_CRC_BITS - layout.crc_bits)
    references = 0 if "reference_symbols" in given else extra - checks
    return replace(
        layout,
        crc_bits=layout.crc_bits + checks,
        reference_symbols=layout.reference_symbols + references,
    )


def _warn_of_waste(used: int, full: Layout, bits: int, uses: int) -> None:
    """Name the keys of the `full` layout, unless it is hardly fuller."""
    if used < FULL * _used(full, bits):
        keys = asdict(full) | {"generators": "[{},{}]".format(*full.generators)}
        advice = "to fill the frame, set " + " ".join(f"scheme.{k}={v}" for k, v in keys.items())
    elif used < 0.9 * uses:
        advice = f"{bits} bits fill no more than scheme.channel_uses={used}"
    else:
        return
    message = f"the SKP layout sends on {used} of {uses} channel uses; {advice}"
    warnings.warn(message, DiffuraWarning, stacklevel=4)
