"""An LDPC code as a `SoftCode`."""

import math
import os
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffura.analysis.density_evolution import Degrees, degree_fractions
from diffura.codes import ldpc_degrees
from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_construction import grow_parity_check
from diffura.codes.ldpc_decoder import CERTAINTY, CheckMessages, LdpcDecoder
from diffura.codes.llrs import log_2cosh, scale_for, unscaled_evidence, usual_llr
from diffura.codes.soft_code import SoftCode, SoftResult, is_replaced
from diffura.errors import require, require_int

#: The fractions of the bits with each degree, at rates up to 1/3, where a regular code is poor.
LOW_RATE_DEGREES = {1: 0.45, 2: 0.2, 4: 0.07, 5: 0.13, 6: 0.1, 16: 0.05}
_LOW_RATE_LEAST_LENGTH = 100


class SoftLdpc(SoftCode):
    """`steps` of sum-product decoding, on a grown code or on a `parity_check` matrix or file.

    By default the code has `LOW_RATE_DEGREES` at rates up to 1/3 and 100 to 2048 bits, and
    otherwise a column weight of 3.
    """

    def __init__(
        self,
        dimension: int,
        length: int,
        column_weights: Sequence[int] | None = None,
        seed: int = 0,
        parity_check: ArrayLike | os.PathLike[str] | None = None,
        steps: int = 20,
        degrees: Degrees | None = None,
    ) -> None:
        super().__init__(dimension, length)
        given = [each for each in (column_weights, degrees, parity_check) if each is not None]
        require(
            len(given) <= 1 and (parity_check is None or seed == 0),
            "give an LDPC code one of column_weights, degrees and parity_check; "
            "a seed goes with the first two",
        )
        if parity_check is None:
            parity_check = _grown(dimension, length, column_weights, degrees, seed)
        if isinstance(parity_check, str | os.PathLike):
            from diffura.io import read_parity_check

            parity_check = read_parity_check(os.fspath(parity_check))
        code = LdpcCode(parity_check)
        require(
            (code.dimension, code.length) == (dimension, length),
            f"the parity-check matrix carries {code.dimension} message bits in {code.length}, "
            f"but the code needs {dimension} in {length}",
        )
        self.decoder = LdpcDecoder(code, steps)

    def encode(self, bits: Tensor) -> Tensor:
        """[..., dimension] of 0/1 -> int64 [..., length]."""
        return self.decoder.code.encode(bits)

    def forward(self, llr: Tensor) -> Tensor:
        """Channel LLRs [..., length] -> extrinsic LLRs."""
        llr = self.checked(llr)
        return self.decoder(llr) - llr

    def infer(self, llr: Tensor) -> SoftResult:
        """The evidence is the Bethe approximation, at the messages of the last step."""
        if self._replaced():
            return super().infer(llr)
        llr, decoder = self.checked(llr), self.decoder
        scale = scale_for(llr, usual_llr(self.dimension / self.length))
        scaled = scale * llr
        messages = decoder.iterate(scaled, decoder.start(*llr.shape[:-1]), range(decoder.steps))
        evidence = _bethe(decoder.code.neighbours, scaled.movedim(-1, 0), messages)
        return SoftResult(messages.extrinsic / scale, unscaled_evidence(evidence, llr, scale))

    def start(self, *words: int) -> CheckMessages:
        """The messages of the checks, which a turbo loop keeps."""
        return self.decoder.start(*words)

    def iterate(self, llr: Tensor, messages: CheckMessages, steps: Sequence[int]) -> CheckMessages:
        """Go on from `messages` for these steps."""
        if self._replaced():
            return super().iterate(llr, messages, steps)
        return self.decoder.iterate(llr, messages, steps)

    def _replaced(self) -> bool:
        return is_replaced(self, SoftLdpc, "encode") or is_replaced(self.decoder, LdpcDecoder)


def _grown(
    dimension: int, length: int, weights: Sequence[int] | None, degrees: Degrees | None, seed: int
) -> ArrayLike:
    least, most = max(3 * dimension, _LOW_RATE_LEAST_LENGTH), ldpc_degrees.MAX_LENGTH
    if weights is None and degrees is None and least <= length <= most:
        degrees = LOW_RATE_DEGREES
    if degrees is None:
        return grow_parity_check(length, dimension, (3,) if weights is None else weights, seed)
    fractions = degree_fractions(degrees, "code.degrees")
    seed = require_int("code.seed", seed, 0)
    return ldpc_degrees.parity_check_of(length, dimension, fractions, seed)


def _bethe(neighbours: Tensor, llr: Tensor, messages: CheckMessages) -> Tensor:
    """A term for each check and each bit, less one for each edge. `llr` is [length, ...]."""
    posterior, edges = llr + messages.totals, messages.edges
    present = (neighbours < len(llr)).view(*neighbours.shape, *[1] * (llr.ndim - 1))
    at_edges = posterior.index_select(0, neighbours.clamp_max(len(llr) - 1).flatten())
    at_edges = at_edges.view(edges.shape)
    to_checks = at_edges - edges
    product = math.prod(torch.where(present, torch.tanh(to_checks / 2), 1).unbind(1))
    checks = torch.log1p(torch.as_tensor(CERTAINTY * product)) - math.log(2)
    shared = log_2cosh(at_edges) - log_2cosh(to_checks)  # 0 on padding
    return checks.sum(0) + (log_2cosh(posterior) - log_2cosh(llr)).sum(0) - shared.sum((0, 1))
