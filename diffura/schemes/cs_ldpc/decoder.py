"""The inner loop of Algorithm 3: messages between antennas, symbols and parity checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_decoder import MAX_STEPS, CheckMessages, LdpcDecoder
from diffura.errors import require_int
from diffura.inference.mimo.detection import AntennaDetector
from diffura.parameters import Damping, Positive
from diffura.schemes.cs_ldpc.batches import put, take, where_true


@dataclass(frozen=True)
class MessageSettings:
    """The learnable constants of the data decoder: a number, or a list with one a step."""

    symbol_damping: float | Sequence[float] = 1.0  #: of Λ, from the antennas
    symbol_weight: float | Sequence[float] = 1.0  #: a factor on Λ as it enters the code
    check_damping: float | Sequence[float] = 1.0  #: of R, from the checks
    check_weight: float | Sequence[float] = 1.0  #: a factor on R


class Messages(NamedTuple):
    """The state of the paper's data decoder."""

    antennas: AntennaDetector
    checks: CheckMessages
    posterior: Tensor  #: [frames, users, code length]: the LLR (49) of each coded bit


class DataDecoder(nn.Module):
    """The constants and the LDPC half that the paper's and the enhanced receiver share."""

    def __init__(self, code: LdpcCode, steps: int, settings: MessageSettings | None = None) -> None:
        super().__init__()
        settings = settings or MessageSettings()
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        self.ldpc = LdpcDecoder(code, steps, settings.check_damping, settings.check_weight)
        self.symbol_damping = Damping("symbol_damping", settings.symbol_damping, steps)
        self.symbol_weight = Positive("symbol_weight", settings.symbol_weight, steps, 0.01, 10)

    def start(self, antennas: AntennaDetector) -> Messages:
        """The state before the first step."""
        checks = self.ldpc.start(*antennas.positions.shape[:2])
        return Messages(antennas, checks, checks.extrinsic)

    def step(self, state: Messages, index: int) -> Messages:
        """Lines 5 to 9 of Algorithm 3."""
        antennas, checks, _ = state
        symbols = antennas.step(checks.extrinsic, self.symbol_damping(index))  # (41), (47)
        symbols = self.symbol_weight(index) * symbols
        checks = self.ldpc.iterate(symbols, checks, range(index, index + 1))  # (39), (40)
        return Messages(antennas, checks, symbols + checks.extrinsic)


class _HasPosterior(Protocol):
    @property
    def posterior(self) -> Tensor: ...


State = TypeVar("State", bound=_HasPosterior)


def all_posteriors(step: Callable[[State, int], State], state: State, steps: int) -> Tensor:
    """The posterior after each step, [steps, frames, users, code length]."""
    posteriors = []
    for index in range(steps):
        state = step(state, index)
        posteriors.append(state.posterior)
    return torch.stack(posteriors)


def first_codewords(
    code: LdpcCode, step: Callable[[State, int], State], state: State, steps: int, present: Tensor
) -> tuple[Tensor, Tensor, State]:
    """Step each frame until all its `present` users, bool [frames, users], have met their checks.

    Returns each user's word, who has met them, and the last state. That holds just the frames in
    which somebody has not, if there are any.
    """
    frames = torch.arange(len(present), device=present.device)
    words, solved = whole = (state.posterior < 0, ~present)
    for index in range(steps):
        state = step(state, index)
        words = torch.where(solved[..., None], words, state.posterior < 0)
        solved = solved | code.is_codeword(words)
        left = where_true(~solved.all(1))
        if len(left) == 0:
            break
        if len(left) < len(frames):
            whole = put(whole, frames, (words, solved))
            frames, words, solved, state = take((frames, words, solved, state), left)
    words, solved = put(whole, frames, (words, solved))
    return words, solved & present, state
