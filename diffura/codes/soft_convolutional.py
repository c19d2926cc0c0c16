"""A tail-biting convolutional code as a `SoftCode`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from diffura.codes.list_decoding import SHARPEN
from diffura.codes.rate_matching import RateMatching
from diffura.codes.soft_code import SoftCode, SoftResult, is_replaced
from diffura.codes.tail_biting import TailBitingCode
from diffura.errors import require_int

#: Outputs -> memory -> generators. Up to 4 outputs they are the usual ones of the largest free
#: distance. Each code has a generator of even weight, so no codeword's negative is a codeword.
CODES: dict[int, dict[int, tuple[int, ...]]] = {
    2: {2: (5, 7), 4: (23, 35), 5: (53, 75), 7: (247, 371)},
    3: {2: (5, 7, 7), 4: (25, 33, 37), 6: (133, 145, 175), 8: (557, 663, 711)},
    4: {
        2: (5, 7, 7, 7), 4: (25, 27, 33, 37), 5: (53, 67, 71, 75), 7: (235, 275, 313, 357),
        8: (463, 535, 733, 745), 9: (1117, 1365, 1633, 1653), 10: (2327, 2353, 2671, 3175),
    },
    5: {
        2: (5, 5, 7, 7, 7), 4: (25, 27, 33, 35, 37), 6: (131, 135, 135, 147, 175),
        8: (463, 535, 557, 733, 745), 10: (2327, 2353, 2671, 3175, 3747),
    },
}  # fmt: skip
DEFAULT_MEMORY = 8
#: How far BCJR starts early, round the circle, in lengths of the code's memory. A word that is
#: decided hard needs far more than soft values do.
SOFT_WRAP, HARD_WRAP = 3, 8


class SoftConvolutional(SoftCode):
    """BCJR, with bits punctured or repeated at even distances to fit `length`.

    `generators` are in octal; by default they have a memory of 8 or less, and the highest rate of
    1/2 to 1/5 that needs no repetition. A `wrap` of None is exact MAP, which is far slower.
    """

    def __init__(
        self,
        dimension: int,
        length: int,
        generators: Sequence[int | str] | None = None,
        wrap: int | None = SOFT_WRAP,
    ) -> None:
        super().__init__(dimension, length)
        if generators is None:
            codes = CODES[min(max(-(-length // dimension), min(CODES)), max(CODES))]
            most = min(DEFAULT_MEMORY, dimension - 1)
            generators = codes[max((memory for memory in codes if memory <= most), default=2)]
        self.mother = TailBitingCode(generators, dimension)
        self.wrap = None if wrap is None else require_int("wrap", wrap, 0, 1000)
        self.matching = RateMatching(
            _spread(dimension, self.mother.outputs, length), dimension * self.mother.outputs
        )

    def encode(self, bits: Tensor) -> Tensor:
        """[..., dimension] of 0/1 -> int64 [..., length]."""
        return self.matching(self.mother.encode(bits).flatten(-2))

    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., length] -> extrinsic LLRs."""
        return self._bcjr(llr).extrinsic

    def infer(self, llr: Tensor) -> SoftResult:
        """The evidence is the normaliser of the forward recursion."""
        return super().infer(llr) if self._replaced() else self._bcjr(llr)

    def decide(self, llr: Tensor) -> Tensor:
        """The message of the best path."""
        if self._replaced():
            return super().decide(llr)
        steps = SHARPEN * self.matching.combine(self.checked(llr))
        wrap = None if self.wrap is None else max(self.wrap, HARD_WRAP) * self.mother.memory
        soft = self.mother.decode(steps.unflatten(-1, (-1, self.mother.outputs)), wrap)
        return (soft.information < 0).long()

    def _replaced(self) -> bool:
        return is_replaced(self, SoftConvolutional, "encode")

    def _bcjr(self, llr: Tensor) -> SoftResult:
        llr = self.checked(llr)
        combined = self.matching.combine(llr)
        wrap = None if self.wrap is None else self.wrap * self.mother.memory
        soft = self.mother.decode(combined.unflatten(-1, (-1, self.mother.outputs)), wrap)
        mother = SoftResult(soft.extrinsic.flatten(-2), soft.log_evidence)
        return self.matching.result(llr, combined, mother)


def _spread(steps: int, outputs: int, length: int) -> Tensor:
    """The mother's bits to send. Each step has an even share, and takes its outputs in turn."""
    sent = torch.arange(length, device="cpu")
    step = sent * steps // length
    place = sent - (step * length + steps - 1) // steps
    return step * outputs + place % outputs
