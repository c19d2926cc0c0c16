"""The inner loop of Algorithm 3: messages between antennas, symbols and parity checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_decoder import MAX_STEPS, LdpcDecoder
from diffura.errors import require_int
from diffura.inference.mimo import AntennaDetector
from diffura.parameters import Damping, Positive


@dataclass(frozen=True)
class MessageSettings:
    """The learnable constants of the data decoder: a number, or a list with one a step."""

    symbol_damping: float | Sequence[float] = 1.0  #: of Λ, from the antennas
    symbol_weight: float | Sequence[float] = 1.0  #: a factor on Λ as it enters the code
    check_damping: float | Sequence[float] = 1.0  #: of R, from the checks
    check_weight: float | Sequence[float] = 1.0  #: a factor on R


class DataDecoder(nn.Module):
    """The constants and the LDPC half that the paper's and the enhanced receiver share."""

    def __init__(self, code: LdpcCode, steps: int, settings: MessageSettings | None = None) -> None:
        super().__init__()
        settings = settings or MessageSettings()
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        self.ldpc = LdpcDecoder(code, steps, settings.check_damping, settings.check_weight)
        self.symbol_damping = Damping("symbol_damping", settings.symbol_damping, steps)
        self.symbol_weight = Positive("symbol_weight", settings.symbol_weight, steps, 0.01, 10)

    def posteriors(self, antennas: AntennaDetector) -> Iterator[Tensor]:
        """The LLR (49) of each coded bit after each step, [users, code length]."""
        checks = self.ldpc.start(len(antennas.positions))
        for step in range(self.steps):
            symbols = antennas.step(checks.extrinsic, self.symbol_damping(step))  # (41), (47)
            symbols = self.symbol_weight(step) * symbols
            checks = self.ldpc.iterate(symbols, checks, range(step, step + 1))  # (39), (40)
            yield symbols + checks.extrinsic


def first_codewords(code: LdpcCode, posteriors: Iterator[Tensor]) -> tuple[Tensor, Tensor]:
    """Step until all users have met their checks; return each one's word, and who has."""
    words = next(posteriors) < 0
    solved = code.is_codeword(words)
    while not solved.all() and (llr := next(posteriors, None)) is not None:
        words = torch.where(solved[:, None], words, llr < 0)
        solved = code.is_codeword(words)
    return words, solved
