"""Cyclic redundancy checks, as one matrix product over GF(2)."""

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


class CRC(nn.Module):
    """The remainder of message(x)·x^check_bits by a polynomial. With no check bits, all pass."""

    remainders: Tensor

    def __init__(self, message_bits: int, check_bits: int) -> None:
        super().__init__()
        self.message_bits = require_int("message_bits", message_bits)
        self.check_bits = require_int("crc_bits", check_bits, 0)
        require(check_bits in POLYNOMIALS, f"crc_bits must be 0 to 12, or 16, not {check_bits}")
        polynomial = POLYNOMIALS[check_bits]
        powers, power = [], 1
        for _ in range(message_bits + check_bits):
            power = power ^ polynomial if power >> check_bits else power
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
