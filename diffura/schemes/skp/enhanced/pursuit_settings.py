"""The settings of the pursuit, and the range of each constant of its steps."""

from dataclasses import dataclass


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


#: For up to two segments, where a soft digit melts into all rows; and for more, where the other
#: segments can move a digit.
BY_SEGMENTS = {
    "optimism": (4.0, 2.0),
    "pattern_temperature": (0.05, 0.6),
    "loyalty": (6.0, 0.0),
    "symbol_gain": (1.0, 1.12),
    "exact_rows": (True, False),
}


#: The constants of a round, and their ranges.
RANGES = {
    "damping": (0.01, 1),
    "symbol_damping": (0.01, 1),
    "code_gain": (0.05, 10),
    "jitter": (0, 50),
    "presence_temperature": (0.05, 20),
    "optimism": (-50, 50),
    "pattern_temperature": (0.05, 20),
    "loyalty": (0, 100),
    "symbol_gain": (0.05, 10),
}
