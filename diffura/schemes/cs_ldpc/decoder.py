"""The inner loop of Algorithm 3: messages between antennas, symbols and parity checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffura.codes.ldpc import LdpcCode
from diffura.codes.ldpc_decoder import MAX_STEPS, CheckMessages, LdpcDecoder
from diffura.codes.soft_code import SoftCode
from diffura.errors import require, require_int
from diffura.inference.mimo.detection import AntennaDetector
from diffura.iteration import Iteration, Snapshot, iterate
from diffura.parameters import Damping, Positive

#: A `SoftCode` nearly always offers a codeword. One is final once all its LLRs are beyond this.
FINAL = 8.0
Step = Callable[[Any, int], Any]  #: of a state that has a `posterior`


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


class DataDecoder(Iteration[Messages]):
    """The constants and the LDPC half that the paper's and the enhanced receiver share."""

    ldpc: LdpcDecoder  #: a `SoftCode` has none, since it is its own decoder

    def __init__(
        self, code: LdpcCode | SoftCode, steps: int, settings: MessageSettings | None = None
    ) -> None:
        super().__init__()
        settings = settings or MessageSettings()
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        if isinstance(code, SoftCode):
            require(
                settings.check_damping == settings.check_weight == 1,
                "receiver.messages.check_damping and .check_weight act on the parity checks of "
                f"an LDPC code; leave them at 1 with {type(code).__name__}",
            )
        else:
            self.ldpc = LdpcDecoder(code, steps, settings.check_damping, settings.check_weight)
        self.symbol_damping = Damping("symbol_damping", settings.symbol_damping, steps)
        self.symbol_weight = Positive("symbol_weight", settings.symbol_weight, steps, 0.01, 10)

    def start(self, antennas: AntennaDetector) -> Messages:
        """The state before the first step."""
        checks = self.ldpc.start(*antennas.positions.shape[:2])
        return Messages(antennas, checks, checks.extrinsic)

    def forward(self, state: Messages, index: int) -> Messages:
        """`step`."""
        return self.step(state, index)

    def step(self, state: Messages, index: int) -> Messages:
        """Lines 5 to 9 of Algorithm 3."""
        antennas, checks, _ = state
        symbols = antennas.step(checks.extrinsic, self.symbol_damping(index))  # (41), (47)
        symbols = self.symbol_weight(index) * symbols
        checks = self.ldpc.iterate(symbols, checks, range(index, index + 1))  # (39), (40)
        return Messages(antennas, checks, symbols + checks.extrinsic)


def all_posteriors(step: Step, state: Any, steps: int) -> tuple[Tensor, Any]:
    """The posterior after each step, [steps, frames, users, code length], and the last state."""
    posteriors: list[Tensor] = []
    state = iterate(step, state, steps, observe=lambda now, *_: posteriors.append(now.posterior))
    return torch.stack(posteriors), state


class _Run(NamedTuple):
    state: Any
    codewords: Tensor
    solved: Tensor


def first_codewords(
    code: LdpcCode | SoftCode,
    step: Step,
    state: Any,
    steps: int,
    present: Tensor,
    snapshot: Callable[[Any], Snapshot],
    keep: Callable[[Any], Any] = lambda state: None,
) -> tuple[Tensor, Tensor, Tensor, Any]:
    """Step each frame until all its `present` users, bool [frames, users], have met their checks.

    Returns each user's bits, who has met them, their log-odds, and `keep` of the last state.
    """

    def advance(run: _Run, index: int) -> _Run:
        state = step(run.state, index)
        codewords = torch.where(run.solved[..., None], run.codewords, state.posterior < 0)
        met = code.is_codeword(codewords)
        if isinstance(code, SoftCode):
            met = met & (state.posterior.abs().amin(-1) > FINAL)
        return _Run(state, codewords, run.solved | met)

    codewords, solved, posterior, kept = iterate(
        advance,
        _Run(state, state.posterior < 0, ~present),
        steps,
        done=lambda run, _: run.solved.all(1),
        result=lambda run: (run.codewords, run.solved, run.state.posterior, keep(run.state)),
        snapshot=lambda run: snapshot(run.state),
    )
    return codewords, solved & present, log_odds_of(codewords, posterior), kept


def log_odds_of(codewords: Tensor, posterior: Tensor) -> Tensor:
    """About the log-odds that no bit is wrong, from their LLRs: [..., length] -> [...]."""
    return -torch.where(codewords, posterior, -posterior).logsumexp(-1)
