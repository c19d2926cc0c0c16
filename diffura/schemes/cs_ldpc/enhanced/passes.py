"""What the outer loops of the enhanced receiver's two forms share."""

from typing import Any

from diffura.iteration import Iteration
from diffura.schemes.cs_ldpc.base import PreambleReceiver
from diffura.schemes.cs_ldpc.enhanced.lmmse import TurboDecoder
from diffura.schemes.cs_ldpc.lists import SoftPasses

#: The `search_log_odds` at which a codeword is as likely right as wrong. That key counts no rivals.
EVEN_ODDS = 3.0


class Passes(Iteration[Any]):
    """One decoding by `receiver`. With `soft`, only the values that this collects count."""

    def __init__(
        self,
        receiver: PreambleReceiver,
        turbo: TurboDecoder,
        n0: float,
        passes: int,
        least_log_odds: float,
        search_log_odds: float | None,
        soft: SoftPasses | None,
    ) -> None:
        super().__init__()
        self.receiver, self.encoder, self.users = receiver, receiver.encoder, receiver.users
        self.turbo, self.n0, self.passes, self.soft = turbo, n0, passes, soft
        self.least_log_odds, self.search_log_odds = least_log_odds, search_log_odds
        self.least_score = 0.0 if search_log_odds is None else search_log_odds - EVEN_ODDS

    def done(self, state: Any, index: int) -> Any:
        """Which frames have finished."""
        return state.finished
