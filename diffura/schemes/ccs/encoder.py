"""The tree code's sections, each sent as one column of a shared dictionary in a slot of its own."""

import math
from collections.abc import Sequence

from torch import Tensor

from diffura.codebooks import CodebookFactory, GaussianCodebook
from diffura.codes.tree import TreeCode
from diffura.errors import require_choice, require_int
from diffura.schemes.base import Encoder

#: The data bits of each slot: Table II of the CS-LDPC paper, and Section V-B of the Tanner paper.
ALLOCATIONS = {
    "cs_ldpc_12": (12, 3, *[9] * 9, 0),
    "cs_ldpc_13": (12, 4, *[8] * 10, 0),
    "cs_ldpc_14": (12, *[7] * 12, 0),
    "cs_ldpc_15": (12, *[7] * 12, 0, 0),
    "cs_ldpc_16": (12, *[6] * 14, 0),
    "cs_ldpc_17": (12, *[6] * 14, 0, 0),
    "tanner": (10, *[6] * 10),
}


class CCSEncoder(Encoder):
    """`allocation` is a name in `ALLOCATIONS`, or the data bits of each slot."""

    def __init__(
        self,
        allocation: str | Sequence[int] = "cs_ldpc_16",
        slot_length: int = 100,
        codebook: CodebookFactory = GaussianCodebook,
        parity_seed: int = 0,
    ) -> None:
        if isinstance(allocation, Sequence) and not isinstance(allocation, str):
            data_bits = list(allocation)
        else:
            name = "scheme.allocation, if not a list of each slot's data bits,"
            data_bits = list(ALLOCATIONS[require_choice(name, allocation, ALLOCATIONS)])
        code = TreeCode(data_bits, require_int("scheme.parity_seed", parity_seed, 0))
        slot_length = require_int("scheme.slot_length", slot_length)
        super().__init__(code.message_bits, code.sections * slot_length)
        self.code = code
        self.codebook = codebook(slot_length, 2**code.section_bits)
        #: What one user spends in one slot.
        self.slot_energy = code.message_bits / code.sections

    def encode(self, bits: Tensor) -> Tensor:
        """int64 [frames, users, message_bits] -> complex [frames, users, channel_uses]."""
        return math.sqrt(self.slot_energy) * self.codebook.select(self.code(bits)).flatten(-2)

    def slots(self, y: Tensor) -> Tensor:
        """[..., channel_uses, antennas] -> [..., slots, slot_length, antennas]."""
        return y.unflatten(-2, (self.code.sections, self.codebook.rows))
