"""The settings of bilinear AMP's passes. They steer hard choices, so they have no gradient."""

from dataclasses import dataclass
from typing import Any

from diffura.errors import require_int, require_real


@dataclass(frozen=True)
class BilinearAmpSettings:
    """When and how CS-LDPC's enhanced receiver uses bilinear AMP: the keys `receiver.crowd.*`."""

    least_antennas: int = 24  #: with fewer, what cancellation leaves is not like noise
    damping: float = 0.9  #: the weight of the new value; it is learned as `step_damping`
    spare: int = 100  #: the preambles that a pass tries beside those above `least_log_odds`
    tries: int = 128  #: of the last search for a stalled candidate
    focus_users: int | None = 600  #: from this load on, the work goes to the candidates in doubt
    pass_tries: int = 4  #: of the search after each pass
    #: A codeword that meets its checks is taken unsearched if all its LLRs are beyond this.
    sure_llr: float = 4.0
    #: A searched codeword with these log-odds is cancelled as if it were known.
    pinned_log_odds: float = 3.0
    #: A pass that has settled no more codewords has still helped if the noise fell by this factor.
    progress: float = 1.01
    #: A spare preamble may be this far below `least_log_odds`; a candidate that is farther leaves.
    margin: float = 5.0
    #: A preamble that was tried in vain comes back once its log-odds have risen by this.
    rise: float = 3.0
    #: A stalled candidate is split if the log-odds of two users against one are above this.
    split_log_odds: float = 2.0
    #: Those odds are divided by this power of the share that stalls. A needless split costs little
    #: once most users are cancelled, but before that it delays them all.
    rarity: float = 9.0

    def __post_init__(self) -> None:
        require_int("receiver.crowd.least_antennas", self.least_antennas)
        if self.focus_users is not None:
            require_int("receiver.crowd.focus_users", self.focus_users)
        for name, most in {"spare": 10_000, "tries": 4096, "pass_tries": 4096}.items():
            require_int(f"receiver.crowd.{name}", getattr(self, name), 0, most)
        for name, limits in _LIMITS.items():
            require_real(f"receiver.crowd.{name}", getattr(self, name), *limits)

    def focuses(self, users: int) -> bool:
        """Whether the passes focus at this load."""
        return self.focus_users is not None and users >= self.focus_users

    @staticmethod
    def implied_settings(_: dict[str, Any]) -> dict[str, Any]:
        """Settings from before the key `focus_users` meant no focus."""
        return {"focus_users": None}


_LIMITS = {
    "damping": (0.01, 1),
    "sure_llr": (0, 1000),
    "pinned_log_odds": (1, 1000),
    "progress": (1, 1000),
    "margin": (0, 1000),
    "rise": (0, 1000),
    "split_log_odds": (-1000, 1000),
    "rarity": (0, 1000),
}
