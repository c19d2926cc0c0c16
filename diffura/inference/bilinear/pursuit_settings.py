"""The settings of a pursuit by segment BP, and its learnable constants."""

from dataclasses import dataclass
from types import SimpleNamespace

import torch
from torch import Tensor

from diffura.inference.bilinear.segment_bp import Rows
from diffura.inference.bilinear.terms import Terms
from diffura.parameters import Bounded, Damping, Positive, Response
from diffura.parameters.bounded import Scaled


@dataclass(frozen=True)
class PursuitSettings:
    """How long to pursue, and the hand-set constants. None takes that of `BY_SEGMENTS`."""

    least_load: float = 1.5  #: users a row; a frame with fewer needs no pursuit
    rounds: int = 400  #: the most
    patience: int = 50  #: the most rounds in a row that decode no more users
    relays: int = 16  #: the most times that a stalled frame returns from the trials
    relay_rounds: int = 30  #: the most rounds each time
    steps: int = 4  #: of segment BP in a round
    births: float = 0.3  #: the most new terms in a round, over the users
    damping: float = 0.5  #: of the patterns
    symbol_damping: float = 0.8
    code_gain: float = 1.4  #: of the code's LLRs
    jitter: float = 3.0  #: the spread of each term's optimism, drawn anew in each round
    presence_temperature: float = 1.2  #: divides a term's log-odds
    optimism: float | None = None  #: added to them before that
    pattern_temperature: float | None = None  #: divides the digits' scores
    loyalty: float | None = None  #: the lead that another row needs over a term's present one
    symbol_gain: float | None = None  #: of the rows' LLRs of the symbols
    exact_rows: bool | None = None  #: detect each row's users jointly, not as Gaussian noise
    proposals: float = 4.0  #: for each new term: most repeat a term or each other
    same_user: float = 0.55  #: two terms with a larger cosine than this describe one user
    row_onsager: float = 0.9  #: the weight of the Onsager term for uncertain patterns, in the rows
    symbol_onsager: float = 0.55  #: the same in the symbols
    least_spread: float = 0.03  #: of a row's number of users: even sure terms may be wrong
    reference_floor: float = 0.05  #: added to the variance of the references' mean
    digit_doubt: float = 0.03  #: the least chance that a pattern's likeliest digits are wrong
    checked_share: float = 0.3  #: the most terms of a step whose BCJR takes in the CRC
    least_entropy: float = 0.1  #: in nats, of a codeword that the CRC can still change
    most_entropy: float = 12.0
    clear_doubt: float = 0.15  #: a sure term whose symbols have less variance counts as decoded
    settled_doubt: float = 0.02  #: with less than this, and more than `settled_evidence`, it rests
    settled_evidence: float = 20.0
    revisit: int = 12  #: a term at rest takes part in one of this many rounds
    adaptive: bool = False  #: whether a learned function adapts the constants to each term


#: For up to two segments, where a soft digit melts into all rows; and for more, where the other
#: segments can move a digit.
BY_SEGMENTS = {
    "optimism": (4.0, 2.0),
    "pattern_temperature": (0.05, 0.6),
    "loyalty": (6.0, 0.0),
    "symbol_gain": (1.0, 1.12),
    "exact_rows": (True, False),
}
_NATS = 4.0  # the unit of the constants that are log-odds
_DAMPINGS = ("damping", "symbol_damping")
#: The least and the largest value, and the unit, of the constants that may be zero.
_LINEAR = {
    "jitter": (0, 50, _NATS),
    "optimism": (-50, 50, _NATS),
    "loyalty": (0, 100, _NATS),
    "row_onsager": (0, 4, 1),
    "symbol_onsager": (0, 4, 1),
    "checked_share": (0, 1, 0.5),
    "same_user": (0.1, 1, 0.5),
}
#: The ranges of those that are trained on a log scale.
_POSITIVE = {
    "births": (0.01, 2),
    "proposals": (1, 20),
    "code_gain": (0.05, 10),
    "presence_temperature": (0.05, 20),
    "pattern_temperature": (0.05, 20),
    "symbol_gain": (0.05, 10),
    "least_spread": (1e-3, 10),
    "reference_floor": (1e-3, 10),
    "digit_doubt": (1e-3, 0.5),
    "least_entropy": (1e-3, 100),
    "most_entropy": (1e-3, 100),
    "clear_doubt": (1e-3, 1),
    "settled_doubt": (1e-3, 1),
    "settled_evidence": (1, 1000),
}
#: What the learned function adds to, and what it multiplies.
_SHIFTED = ("optimism", "loyalty")
_SCALED = (*_DAMPINGS, "code_gain", "pattern_temperature", "symbol_gain")


def pursuit_constants(given: dict[str, float], key: str) -> dict[str, Bounded]:
    """Each constant by name. Errors put `key` before that name."""
    return {
        **{name: Damping(key + name, given[name]) for name in _DAMPINGS},
        **{name: Scaled(key + name, given[name], *ends) for name, ends in _LINEAR.items()},
        **{name: Positive(key + name, given[name], None, *e) for name, e in _POSITIVE.items()},
    }


class TermResponse(Response):
    """A linear map from what is known of a term, and of the search, to that term's constants."""

    def __init__(self) -> None:
        super().__init__(7, len(_SHIFTED) + len(_SCALED), hidden=0)

    def adapted(
        self, constants: SimpleNamespace, terms: Terms, rows: Rows, stage: Tensor
    ) -> SimpleNamespace:
        """The constants, some as [frames, 1, terms, 1].

        `stage` [frames, 3] holds the shares of the round's steps that are over, of the users that
        are decoded, and of a few rounds that have been fruitless.
        """
        presence = terms.weight.sum(-1, keepdim=True).mean(1, keepdim=True)
        own = (
            2 * presence - 1,
            2 * rows.known.mean(1, keepdim=True) - 1,
            (terms.evidence / 10).clamp(-3, 3).asinh() / 1.5,
            (presence == 0).to(presence),
        )
        shared = (2 * stage - 1)[:, None, None].expand(*presence.shape[:-1], -1)
        shifts = self.shift(torch.cat([*own, shared], -1)).split(1, -1)
        values = dict(vars(constants))
        for name, shift in zip(_SHIFTED + _SCALED, shifts, strict=True):
            value = values[name]
            value = value + _NATS * shift if name in _SHIFTED else value * (shift / 2).exp()
            values[name] = value.clamp_max(1) if name in _DAMPINGS else value
        return SimpleNamespace(**values)
