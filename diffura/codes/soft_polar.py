"""A polar code of any length as a `SoftCode`, by soft-output list decoding.

The list decoder's paths, listed and dropped, cover all codewords. A listed codeword counts with its
probability. A dropped path counts with its own, halved for each frozen input and CRC bit still to
come, and says nothing of any single bit. With a list that drops nothing, this is exact MAP.
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from diffura.codes.crc import Polynomial
from diffura.codes.llrs import scale_for, unscaled_evidence, usual_llr
from diffura.codes.polar import PolarCode, design_snr_for
from diffura.codes.polar_construction import mean_llrs
from diffura.codes.polar_decoder import MAX_LIST, MAX_LLR, PolarDecoder
from diffura.codes.rate_matching import RateMatching
from diffura.codes.soft_code import SoftCode, SoftResult, is_replaced
from diffura.errors import require, require_int, require_real

#: The LLRs that go in saturate here, as do the posterior ones.
LIMIT = 30.0


class SoftPolar(SoftCode):
    """Rate matching takes a mother code of a power of 2, by the thresholds of 5G.

    It repeats the first bits of a slightly shorter one. Of a longer one it punctures the first bits
    at rates up to 7/16, and shortens the last ones above. The frozen inputs are the least reliable
    after that, at `design_snr_db`.
    """

    penalties: Tensor  #: [unfrozen inputs]: -log of the share of codewords among a path's ends

    def __init__(
        self,
        dimension: int,
        length: int,
        list_size: int = 16,
        crc_bits: int = 6,
        design_snr_db: float | None = None,
        crc_polynomial: Polynomial | None = None,
    ) -> None:
        super().__init__(dimension, length)
        inputs = dimension + require_int("crc_bits", crc_bits, 0)
        require(
            inputs <= length and length > 1,
            f"a polar code of length {length} cannot hold {dimension} bits and a CRC of {crc_bits}",
        )
        size, sources, self.shortened = _rate_matching(inputs, length)
        if design_snr_db is None:
            design_snr_db = design_snr_for(inputs / length)
        snr_db = require_real("design_snr_db", design_snr_db, -60, 60)
        copies = np.bincount(sources, minlength=size).astype(float)
        copies[size - self.shortened :] = np.inf
        means = mean_llrs(size, snr_db, copies)
        means[size - self.shortened :] = -1
        frozen = np.sort(means.argsort(kind="stable")[: size - inputs])
        code = PolarCode(size, dimension, crc_bits, frozen, None, crc_polynomial)
        self.decoder = PolarDecoder(code, require_int("list_size", list_size, 1, MAX_LIST))
        self.matching = RateMatching(torch.from_numpy(sources), size - self.shortened)
        to_come = size - inputs - self.shortened - (code.positions - torch.arange(inputs))
        self.register_buffer("penalties", (to_come + crc_bits) * math.log(2), persistent=False)

    def encode(self, bits: Tensor | ArrayLike) -> Tensor:
        """[..., dimension] of 0/1 -> int64 [..., length]."""
        return self.matching(self.decoder.code.encode(bits)[..., : self.matching.mother_length])

    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., length] -> extrinsic LLRs."""
        return self._decode(llr).extrinsic

    def infer(self, llr: Tensor) -> SoftResult:
        """The evidence is the sum over the listed codewords and the dropped paths."""
        return super().infer(llr) if self._replaced() else self._decode(llr)

    def decide(self, llr: Tensor) -> Tensor:
        """The likeliest listed message that passes the CRC, or else the likeliest."""
        if self._replaced():
            return super().decide(llr)
        combined = self.matching.combine(self.checked(llr))
        return self.decoder(self._padded(combined, math.inf)).bits

    def _replaced(self) -> bool:
        return is_replaced(self, SoftPolar, "encode")

    def _padded(self, llr: Tensor, known: float = MAX_LLR) -> Tensor:
        return torch.nn.functional.pad(llr, (0, self.shortened), value=known)

    def _decode(self, llr: Tensor) -> SoftResult:
        llr = self.checked(llr)
        combined = self.matching.combine(llr)
        scale = scale_for(combined, usual_llr(self.dimension / combined.shape[-1]))
        words = (scale * combined).reshape(-1, combined.shape[-1]).clamp(-LIMIT, LIMIT)
        masses, unlisted, log_unit = self.decoder.weigh(self._padded(words), self.penalties)
        zero, one = masses[..., : words.shape[-1]].unbind(1)
        rest, odds = unlisted[:, None] + math.exp(-LIMIT), words.exp()
        extrinsic = (zero + zero / odds + rest).log() - (one + one * odds + rest).log()
        log_evidence = (zero[:, 0] + one[:, 0] + unlisted).log() + log_unit
        log_evidence = unscaled_evidence(log_evidence.view(llr.shape[:-1]), combined, scale)
        mother = SoftResult(extrinsic.view(combined.shape) / scale, log_evidence)
        return self.matching.result(llr, combined, mother)


def _rate_matching(inputs: int, length: int) -> tuple[int, NDArray[np.int64], int]:
    """The mother code's length, its bits that are sent, and how many last ones are known zeros."""
    size, sent = 1 << (length - 1).bit_length(), np.arange(length)
    if 16 * length <= 9 * size and 16 * inputs < 9 * length:
        return size // 2, sent % (size // 2), 0
    if 16 * inputs <= 7 * length:
        return size, sent + size - length, 0
    return size, sent, size - length
