"""A polar code with an outer CRC."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from diffura.codes.crc import CRC, Polynomial
from diffura.codes.polar_construction import least_reliable
from diffura.codes.polar_frozen import Frozen, frozen_mask
from diffura.errors import require, require_int, require_real
from diffura.tensors import as_bits

MAX_LENGTH = 2**15
#: The default design SNR is this far above the one at which capacity equals the rate.
DESIGN_MARGIN_DB = 3.0


def design_snr_for(rate: float) -> float:
    """The default design SNR in dB of a code with this share of unfrozen inputs."""
    return DESIGN_MARGIN_DB + 10 * math.log10(4**rate - 1)


def transform(bits: Tensor) -> Tensor:
    """Integer [..., 2^n] times the n-th Kronecker power of [[1, 0], [1, 1]]; its own inverse."""
    bits, half = bits.clone(memory_format=torch.contiguous_format), 1
    while half < bits.shape[-1]:
        first, second = bits.unflatten(-1, (-1, 2, half)).unbind(-2)
        first ^= second
        half *= 2
    return bits


class PolarCode(nn.Module):
    """The message and then its CRC fill the inputs that are not frozen to 0, in rising order.

    `frozen` is a list of inputs with no bit reversal, a mask, a reliability order, or "5g". By
    default they are the least reliable ones for BPSK at `design_snr_db`, which is amplitude² over
    the variance of the real noise. `crc_polynomial` is as for `CRC`.
    """

    positions: Tensor  #: int64 [message_bits + crc_bits]: the inputs that are not frozen

    def __init__(
        self,
        length: int,
        message_bits: int,
        crc_bits: int = 0,
        frozen: Frozen | None = None,
        design_snr_db: float | None = None,
        crc_polynomial: Polynomial | None = None,
    ) -> None:
        super().__init__()
        self.length = require_int("a polar code's length", length, 2, MAX_LENGTH)
        require(length & (length - 1) == 0, f"a polar code's length is a power of 2, not {length}")
        self.message_bits = require_int("message_bits", message_bits, 1, MAX_LENGTH)
        self.crc = CRC(message_bits, crc_bits, crc_polynomial)
        count = length - message_bits - crc_bits
        require(
            count >= 0,
            f"a polar code of length {length} cannot hold {message_bits} bits "
            f"and a CRC of {crc_bits}",
        )
        if frozen is None:
            if design_snr_db is None:
                design_snr_db = design_snr_for(1 - count / length)
            snr_db = require_real("design_snr_db", design_snr_db, -60, 60)
            frozen = least_reliable(length, count, snr_db)
        else:
            require(design_snr_db is None, "give a polar code frozen or design_snr_db, not both")
        is_frozen = frozen_mask(frozen, length, count)
        #: The frozen inputs, from 0 and in rising order.
        self.frozen: list[int] = np.flatnonzero(is_frozen).tolist()
        positions = torch.from_numpy(np.flatnonzero(~is_frozen))
        self.register_buffer("positions", positions, persistent=False)

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """[..., message_bits] of 0/1 -> int64 [..., length]."""
        bits = as_bits(bits, self.message_bits, self.positions.device)
        inputs = bits.new_zeros(*bits.shape[:-1], self.length, dtype=torch.uint8)
        return transform(inputs.index_copy(-1, self.positions, self.crc(bits).byte())).long()

    def inputs(self, words: Tensor) -> Tensor:
        """[..., length] of 0/1 -> int64 [..., message_bits + crc_bits]: the message and its CRC."""
        return transform(words.byte()).index_select(-1, self.positions).long()
