"""Cyclic redundancy checks, as one matrix product over GF(2)."""

import re
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor, nn

from diffura.bits import bits_to_int, int_to_bits
from diffura.errors import require, require_int

#: A generator polynomial for each number of check bits, with its leading term. They are
#: primitive up to 11 bits; 12 and 16 bits have the usual CRC-12 and CCITT polynomials.
POLYNOMIALS = {
    0: 0x1, 1: 0x3, 2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D,
    9: 0x211, 10: 0x409, 11: 0x805, 12: 0x180F, 16: 0x11021,
}  # fmt: skip
#: The polynomials of 3GPP TS 38.212, 5.1. Its polar codes use those that "5g" names.
POLYNOMIALS_5G = {
    "crc6": 0x61, "crc11": 0xE21, "crc16": 0x11021,
    "crc24a": 0x1864CFB, "crc24b": 0x1800063, "crc24c": 0x1B2B117,
}  # fmt: skip
MAX_CHECK_BITS = 32

Polynomial = int | str | Sequence[int]


def polynomial_of(check_bits: int, given: Polynomial | None) -> int:
    """The polynomial as a number, with its leading term."""
    if given is None:
        require(
            check_bits in POLYNOMIALS,
            f"crc_bits must be 0 to 12, or 16, not {check_bits}, unless crc_polynomial is given",
        )
        return POLYNOMIALS[check_bits]
    if isinstance(given, str) and given.lower() == "5g":
        name = "crc24c" if check_bits == 24 else f"crc{check_bits}"
        require(name in POLYNOMIALS_5G, f"5G's CRCs have 6, 11, 16 or 24 bits, not {check_bits}")
        return POLYNOMIALS_5G[name]
    number = _as_number(given, check_bits)
    degree = number.bit_length() - 1
    require(
        degree == check_bits,
        f"crc_polynomial={given} has degree {degree}, so crc_bits is {degree}, not {check_bits}",
    )
    require(number & 1, f"crc_polynomial={given} has no constant term, which every CRC has")
    return number


def _as_number(given: object, check_bits: int) -> int:
    if isinstance(given, str) and given.lower() in POLYNOMIALS_5G:
        return POLYNOMIALS_5G[given.lower()]
    if isinstance(given, str) and re.fullmatch(r"0x[0-9a-f]+|0b[01]+", given.lower()):
        given = int(given, 0)
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) > 0:
        return int(given) if int(given) >> check_bits else int(given) | 1 << check_bits
    terms = np.ravel(np.asarray(given, object)).tolist()
    require(
        len(terms) > 1 and all(term in range(MAX_CHECK_BITS + 1) for term in terms),
        "crc_polynomial must be a number such as 0xE21, powers such as [11, 10, 9, 5, 0], "
        f"coefficients, 5g or one of {', '.join(POLYNOMIALS_5G)}, not {given!r}",
    )
    if max(terms) > 1 or terms == [1, 0]:
        return sum({1 << int(power) for power in terms})
    return sum(int(bit) << power for power, bit in enumerate(reversed(terms)))


class CRC(nn.Module):
    """The remainder of message(x)·x^check_bits by a polynomial. With no check bits, all pass.

    `polynomial` is a number with or without its leading term, a list of powers, the coefficients
    from the highest power down, "5g", or a name such as "crc24a". The register starts at zero.
    """

    remainders: Tensor

    def __init__(
        self, message_bits: int, check_bits: int, polynomial: Polynomial | None = None
    ) -> None:
        super().__init__()
        self.message_bits = require_int("message_bits", message_bits)
        self.check_bits = require_int("crc_bits", check_bits, 0, MAX_CHECK_BITS)
        self.polynomial = polynomial_of(check_bits, polynomial)
        powers, power = [], 1
        for _ in range(message_bits + check_bits):
            power = power ^ self.polynomial if power >> check_bits else power
            powers.append(power)
            power <<= 1
        remainders = int_to_bits(torch.tensor(powers[::-1], device="cpu"), check_bits)
        self.register_buffer("remainders", remainders.float(), persistent=False)

    def forward(self, message: Tensor) -> Tensor:
        """[..., message_bits] of 0/1 -> int64 [..., message_bits + check_bits], checks last."""
        return torch.cat([message.long(), self._remainder(message, 0)], -1)

    def syndrome(self, bits: Tensor, start: int = 0) -> Tensor:
        """The remainder of a word, int64 [...]; zero passes the check.

        `bits` [..., width] may be a part of the word, from position `start`. The syndrome of the
        whole is the exclusive or of its parts'.
        """
        return bits_to_int(self._remainder(bits, start))

    def _remainder(self, bits: Tensor, start: int) -> Tensor:
        rows = self.remainders[start : start + bits.shape[-1]]
        return (bits.to(rows) @ rows).long() % 2
