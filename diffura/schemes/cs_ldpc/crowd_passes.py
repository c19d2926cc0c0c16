"""The enhanced receiver's outer loop for many users, whose passes go on from one state."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.errors import require_int, require_real
from diffura.inference.activity.edge import Activity
from diffura.schemes.cs_ldpc.batches import put, take, where_true
from diffura.schemes.cs_ldpc.crowd import Crowd, CrowdDecoder
from diffura.schemes.cs_ldpc.detector import likeliest
from diffura.schemes.cs_ldpc.lists import Found, Pass
from diffura.schemes.cs_ldpc.roster import first_roster, next_roster
from diffura.schemes.cs_ldpc.turbo import TurboDecoder
from diffura.schemes.cs_ldpc.verdicts import judge

#: A word that meets its checks is not searched if all its posterior LLRs are beyond this.
SURE = 6.0
#: A pass that lists nobody new has still helped if the noise fell by this factor.
PROGRESS = 1.02
PIN = 1.0


@dataclass(frozen=True)
class CrowdSettings:
    """When and how the enhanced receiver decodes by bilinear AMP."""

    least_users: int = 64
    least_antennas: int = 24
    damping: float = 0.9  #: the weight of the new value
    tries: int = 8  #: of the search near a stalled word
    searched: int = 64  #: the most stalled words that a pass searches
    listing_log_odds: float = 0.0  #: what a searched word needs; 0 gives the fewest errors

    def __post_init__(self) -> None:
        require_int("receiver.crowd.least_users", self.least_users)
        require_int("receiver.crowd.least_antennas", self.least_antennas)
        require_real("receiver.crowd.damping", self.damping, 0.01, 1)
        require_int("receiver.crowd.tries", self.tries, 0, 1024)
        require_int("receiver.crowd.searched", self.searched, 0)
        require_real("receiver.crowd.listing_log_odds", self.listing_log_odds)


class CrowdPasses:
    """Step, judge the words, and revise the candidates, until two passes have not helped."""

    def __init__(
        self,
        turbo: TurboDecoder,
        users: int,
        settings: CrowdSettings,
        least_log_odds: float,
        search_log_odds: float | None,
    ) -> None:
        self.decoder, self.users = CrowdDecoder(turbo, users, settings.damping), users
        self.settings, self.steps = settings, turbo.decoder.steps
        self.least_log_odds, self.search_log_odds = least_log_odds, search_log_odds

    def start(self, y: Tensor, n0: float, detected: Activity) -> Crowd:
        """The state before the first step."""
        columns = likeliest(detected, self.least_log_odds, self.users)
        return first_roster(self.decoder, y, n0, detected, columns)

    def run(self, state: Crowd, passes: int, trace: list[Pass] | None = None) -> Found:
        """Each frame's `users` entries. `trace` collects the posteriors of the passes."""
        frames = torch.arange(len(state.y), device=state.y.device)
        most, idle, clearest = 0 * frames, 0 * frames, state.floor.new_zeros(len(frames))
        whole = None
        for index in range(passes):
            posteriors = []
            for step in range(self.steps):
                state = self.decoder.step(state, step)
                posteriors += [] if trace is None else [state.posterior]
            if trace is not None:
                trace.append(Pass(frames, *state.candidates[:2], torch.stack(posteriors)))
            with torch.no_grad():
                state, found, stalled = self._read(state)
                found = found.strongest(self.users)
                whole = found if whole is None else put(whole, frames, found)
                count, clarity = found.valid.sum(1), state.residuals.weights.mean(1)
                idle = torch.where((count > most) | (clarity > PROGRESS * clearest), 0, idle + 1)
                most, clearest = most.maximum(count), clearest.maximum(clarity)
                left = where_true((count < self.users) & (idle < 2))
                if index == passes - 1 or not len(left):
                    break
                frames, most, idle, clearest = take((frames, most, idle, clearest), left)
                state, stalled = take((state, stalled), left)
                state = next_roster(self.decoder, state, stalled, self.users, self.least_log_odds)
        assert whole is not None
        return whole

    def _read(self, state: Crowd) -> tuple[Crowd, Found, Tensor]:
        """The state with the likely words pinned, the words to list, and who has no likely one."""
        old, code = state.candidates, self.decoder.encoder.code
        held = old.pinned * (1e-3 + softplus(old.pinned * state.posterior))
        belief = torch.where(old.pinned == 0, state.posterior, held)
        met = old.valid & code.is_codeword(belief < 0)
        odds = torch.where(met, old.log_odds, -torch.inf)
        signs, pinned = 1 - 2 * (belief < 0).to(belief), torch.zeros_like(belief)
        if self.search_log_odds is not None:
            doubtful = met & (belief.abs().amin(-1) < SURE)
            hard = old.valid & ~(met & (old.pinned[..., 0] == 0)) & (doubtful | ~met)
            rank = torch.where(hard, -old.log_odds, torch.inf).argsort(stable=True).argsort()
            hard = hard & (rank < self.settings.searched)
            for chosen, tries in ((doubtful & ~hard, 0), (hard, self.settings.tries)):
                if len(entries := chosen.nonzero()):
                    at = entries.unbind(1)
                    word, word_odds = judge(self.decoder, state, *at, belief[at], tries)
                    signs, odds = signs.index_put(at, word), odds.index_put(at, word_odds)
            pinned = signs * ((odds > PIN) & (doubtful | hard))[..., None]
        likely = Found(old.preambles, signs < 0, state.channels.mean, odds > 0)
        valid = old.valid & (likely.distinct().valid | ~likely.valid)
        state = state._replace(candidates=old._replace(valid=valid, pinned=pinned))
        listed = valid & (odds > self.settings.listing_log_odds)
        return state, likely._replace(valid=listed), odds <= PIN
