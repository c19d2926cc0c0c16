"""The transmitter's sizes and power levels for a load.

The rules give the published sizes at 50 and 100 users, and the published number of levels up to
300. All else is ours, such as the levels' values and a length that stays at 512.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from diffura.codes.crc import MAX_CHECK_BITS
from diffura.codes.polar import MAX_LENGTH
from diffura.errors import require, require_int, require_real

MAX_MESSAGE_BITS = 4096
MAX_PATTERN_BITS = 20
#: The default pattern bits lie in this range, and give each user this many patterns.
PATTERN_BITS, PATTERNS_A_USER = (12, 16), 64
#: The default code has about this many positions for each bit of its message and CRC.
EXPANSION = 5
#: The load that one power level takes. At a load of 1, no Eb/N0 would start the cancellation.
LOAD_A_LEVEL = 0.52
MAX_LEVELS = 8


@dataclass(frozen=True)
class Design:
    """Pattern p has the power `powers_db[p % levels]`, up to a factor that all share."""

    message_bits: int
    channel_uses: int  #: complex
    pattern_bits: int
    length: int
    crc_bits: int
    powers_db: tuple[float, ...]

    @classmethod
    def for_load(
        cls,
        users: int,
        message_bits: int = 100,
        channel_uses: int = 15000,
        pattern_bits: int | None = None,
        length: int | None = None,
        crc_bits: int = 16,
        powers_db: Sequence[float] | None = None,
    ) -> Self:
        """Check the sizes that are given, and choose those that are None."""
        users = require_int("users", users)
        message_bits = require_int("scheme.message_bits", message_bits, 2, MAX_MESSAGE_BITS)
        real_uses = 2 * require_int("scheme.channel_uses", channel_uses, 2, 2**29)
        crc_bits = require_int("scheme.crc_bits", crc_bits, 1, MAX_CHECK_BITS)
        if pattern_bits is None:
            wanted = max((PATTERNS_A_USER * users - 1).bit_length(), PATTERN_BITS[0])
            pattern_bits = min(wanted, PATTERN_BITS[1], message_bits - 1)
        most = min(message_bits - 1, MAX_PATTERN_BITS)
        coded = message_bits - require_int("scheme.pattern_bits", pattern_bits, 1, most)
        inputs = coded + crc_bits
        if length is None:
            roomy = min(round(math.log2(EXPANSION * inputs)), (real_uses // 4).bit_length() - 1)
            length = 2 ** max(roomy, (inputs - 1).bit_length())
        require(
            inputs <= require_int("scheme.length", length, 2, MAX_LENGTH) <= channel_uses,
            f"a code of length {length} must hold {inputs} bits and fill at most half the "
            f"{real_uses} real uses; change scheme.length, message_bits or channel_uses",
        )
        if powers_db is None:
            # The users at a position, times the SNR at which capacity is the code's rate.
            powers_db = _even_levels(users * length / real_uses * (4 ** (coded / length) - 1))
        require(
            isinstance(powers_db, list | tuple) and 0 < len(powers_db) <= 2**pattern_bits,
            f"scheme.powers_db must be a list such as [0,2], not {powers_db!r}",
        )
        powers = tuple(require_real("each of scheme.powers_db", p, -60, 60) for p in powers_db)
        return cls(message_bits, channel_uses, pattern_bits, length, crc_bits, powers)


def _even_levels(load: float) -> list[float]:
    """Levels in steps of whole half dB, each with the same SINR once the stronger are cancelled."""
    levels = min(math.ceil(load / LOAD_A_LEVEL), MAX_LEVELS)
    step_db = round(-20 * math.log10(1 - min(load / levels, LOAD_A_LEVEL))) / 2
    return [level * step_db for level in range(levels)]
