"""The shipped design for each load, and its fit to other sizes of message and frame."""

import csv
import math
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from diffura.codes.on_off import MAX_BITS
from diffura.codes.soft_convolutional import CODES
from diffura.codes.tail_biting import memory_of
from diffura.errors import require, require_int

#: The sizes that the designs are for.
BITS, USES = 100, 15000
MIN_BITS, MAX_MESSAGE_BITS, MAX_USES = 8, 10_000, 10**7
LEVELS_FILE = Path(__file__).resolve().parents[2] / "weights" / "odma_levels.csv"

#: Up to this many users -> the pattern bits, and the code's outputs and memory. With few users
#: the code is the limit; with many, a longer memory only delays the start of the iteration.
CODE_BY_LOAD = {100: (20, 5, 10), 130: (20, 4, 10), 160: (18, 4, 9), 400: (17, 4, 8)}
#: At other sizes: the pattern bits beyond log2(users) at least and in all at most, and the
#: positions that a stretch should keep.
_LEAST_SPARE, _MOST_BITS, _LEAST_WIDTH = 7, 20, 4


class Design(NamedTuple):
    """All that defines the transmitter, but for the sizes."""

    pattern_bits: int
    generators: Sequence[int | str]
    powers_db: Sequence[float]
    shares: Sequence[float]


@cache
def shipped_levels() -> dict[int, tuple[list[float], list[float]]]:
    """Up to this many users -> the powers in dB and their shares."""
    levels: dict[int, tuple[list[float], list[float]]] = {}
    with LEVELS_FILE.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            powers_db, shares = levels.setdefault(int(row["users"]), ([], []))
            powers_db.append(float(row["power_db"]))
            shares.append(float(row["share"]))
    return levels


def code_for(users: int) -> tuple[int, tuple[int, ...]]:
    """The pattern bits and the generators at the benchmark's sizes."""
    bits, outputs, memory = CODE_BY_LOAD[_row(CODE_BY_LOAD, users)]
    return bits, CODES[outputs][memory]


def choose_design(
    users: int,
    message_bits: int = BITS,
    channel_uses: int = USES,
    pattern_bits: int | None = None,
    generators: Sequence[int | str] | None = None,
) -> Design:
    """The design for as many sent bits a channel use, with what is not None kept."""
    bits = require_int("message_bits", message_bits, MIN_BITS, MAX_MESSAGE_BITS)
    uses = require_int("channel_uses", channel_uses, 1, MAX_USES)
    crowding = bits * USES / (BITS * uses)
    load = _row(shipped_levels(), require_int("users", users) * crowding)
    usual_bits, outputs, memory = CODE_BY_LOAD[_row(CODE_BY_LOAD, load)]
    if pattern_bits is None:
        # Finding a pattern among 2^spare a user takes a word's energy, which grows with its bits.
        spare = max(usual_bits - math.log2(load), 0) * min(bits / BITS, 1)
        wanted = round(math.log2(max(load / crowding, users)) + max(spare, _LEAST_SPARE))
        least_word = 4 if generators is None else memory_of(generators) + 1
        pattern_bits = max(min(wanted, _MOST_BITS, bits - least_word), 1)
    word = bits - require_int("pattern_bits", pattern_bits, 1, min(MAX_BITS, bits - 3))
    if generators is None:
        require(
            uses >= 2 * word,
            f"message_bits={bits} needs at least channel_uses={2 * word}, not {uses}",
        )
        codes = CODES[max(2, min(outputs, 2 * uses // (_LEAST_WIDTH * word)))]
        generators = codes[max(m for m in codes if m <= min(memory, max(word // 4, 2)))]
    return Design(pattern_bits, generators, *shipped_levels()[load])


def _row(table: Collection[int], load: float) -> int:
    return min((most for most in table if most >= load - 1e-9), default=max(table))
