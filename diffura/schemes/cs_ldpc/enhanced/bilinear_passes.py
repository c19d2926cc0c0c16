"""The enhanced receiver's outer loop at many antennas, whose passes go on from one state."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.errors import require_int, require_real
from diffura.schemes.cs_ldpc.batches import put, take, where_true
from diffura.schemes.cs_ldpc.enhanced.bilinear_amp import BilinearAmp
from diffura.schemes.cs_ldpc.enhanced.bilinear_state import BilinearState
from diffura.schemes.cs_ldpc.enhanced.candidates import CandidateSet
from diffura.schemes.cs_ldpc.enhanced.list_decoding import list_decode
from diffura.schemes.cs_ldpc.enhanced.lmmse import TurboDecoder
from diffura.schemes.cs_ldpc.lists import Found, Pass

#: The `search_log_odds` at which a word is as likely right as wrong. That key counts no rivals.
EVEN_ODDS = 3.0
#: A word that meets its checks is taken unsearched if all its posterior LLRs are beyond this.
SURE = 4.0
#: A searched word with these log-odds is cancelled as if it were known, until the next search.
PINNED = 3.0
#: The tries of the search after a pass. The full number is spent once, at the end.
QUICK_TRIES = 4
#: A pass that has settled no more words has still helped if the noise fell by this factor.
PROGRESS = 1.01


@dataclass(frozen=True)
class CrowdSettings:
    """When and how the enhanced receiver decodes by bilinear AMP."""

    least_antennas: int = 24  #: with fewer, what cancellation leaves is not like noise
    damping: float = 0.9  #: the weight of the new value
    spare: int = 100  #: the preambles that a pass tries beside those above `least_log_odds`
    tries: int = 128  #: of the last search near a stalled word

    def __post_init__(self) -> None:
        require_int("receiver.crowd.least_antennas", self.least_antennas)
        require_real("receiver.crowd.damping", self.damping, 0.01, 1)
        require_int("receiver.crowd.spare", self.spare, 0, 10_000)
        require_int("receiver.crowd.tries", self.tries, 0, 4096)


class _Words(NamedTuple):
    """Each candidate's likeliest word."""

    belief: Tensor  #: [frames, candidates, code length]: LLRs with its signs
    log_odds: Tensor  #: [frames, candidates]; infinite for a sure word, or for none


class BilinearPasses:
    """Step, judge the words and revise the candidates, until a pass has not helped."""

    def __init__(
        self,
        turbo: TurboDecoder,
        users: int,
        settings: CrowdSettings,
        least_log_odds: float,
        search_log_odds: float | None,
    ) -> None:
        self.decoder = BilinearAmp(turbo, users, settings.damping)
        self.roster = CandidateSet(self.decoder, users, least_log_odds, settings.spare)
        self.users, self.settings, self.searching = users, settings, search_log_odds is not None
        self.listing_log_odds = 0 if search_log_odds is None else search_log_odds - EVEN_ODDS

    def run(self, state: BilinearState, passes: int, trace: list[Pass] | None = None) -> Found:
        """Each frame's `users` entries. With `trace`, only its posteriors count."""
        frames = torch.arange(len(state.posterior), device=state.posterior.device)
        most, clearest = 0 * frames, state.posterior.new_zeros(len(frames))
        whole = self._listed(state, self._met(state))
        for index in range(passes):
            posteriors = []
            for step in range(self.decoder.turbo.decoder.steps):
                state = self.decoder.step(state, step)
                if trace is not None:
                    posteriors.append(state.posterior)
            if trace is not None:
                trace.append(Pass(frames, *state.candidates[:2], torch.stack(posteriors)))
                if index == passes - 1:
                    break
            with torch.no_grad():
                words = self._search(state, self._met(state), QUICK_TRIES, self.users // 2)
                state = _pin(state, words)
                settled = state.candidates.valid & (words.log_odds > PINNED)
                count, clarity = settled.sum(1), state.residuals.weights.mean(1)
                going = (count > most) | (clarity > PROGRESS * clearest)
                going = going & (count < self.users) & (index < passes - 1)
                most, clearest = most.maximum(count), clearest.maximum(clarity)
                if len(done := where_true(~going)):
                    last = take((state, words), done)
                    final = self._search(*last, self.settings.tries, self.users // 10)
                    whole = put(whole, frames[done], self._listed(last[0], final))
                if not len(left := where_true(going)):
                    break
                frames, most, clearest = take((frames, most, clearest), left)
                state = self.roster.revise(*take((state, ~settled), left))
        return whole

    def _met(self, state: BilinearState) -> _Words:
        """The words as the checks leave them. Those that are in doubt have log-odds of 1."""
        old = state.candidates
        held = old.pinned * (1e-3 + softplus(old.pinned * state.posterior))
        belief = torch.where(old.pinned == 0, state.posterior, held).detach()
        met = old.valid & (old.log_odds > 0) & self.decoder.encoder.code.is_codeword(belief < 0)
        odds = torch.ones_like(old.log_odds)
        sure = belief.abs().amin(-1) > (SURE if self.searching else -1)
        return _Words(belief, odds.masked_fill(sure, torch.inf).masked_fill(~met, -torch.inf))

    def _search(self, state: BilinearState, words: _Words, tries: int, most: int) -> _Words:
        """Judge about `most` of the unsettled words; those of the clearest candidates first."""
        if not self.searching:
            return words
        old, (belief, odds) = state.candidates, words
        open_ = old.valid & (odds <= PINNED) & (old.log_odds > self.roster.least_log_odds)
        rank = torch.where(open_, -old.log_odds, torch.inf).argsort(stable=True).argsort()
        if not len(chosen := (open_ & (rank < most + 32)).nonzero()):
            return words
        at = chosen.unbind(1)
        signs, found = list_decode(self.decoder, state, chosen, belief[at], tries)
        belief = belief.index_put(at, signs * (1e-3 + softplus(signs * belief[at])))
        return _Words(belief, odds.index_put(at, found))

    def _listed(self, state: BilinearState, words: _Words) -> Found:
        old = state.candidates
        listed = old.valid & (words.log_odds > self.listing_log_odds)
        found = Found(old.preambles, words.belief < 0, state.channels.mean.detach(), listed)
        return found.distinct().strongest(self.users)


def _pin(state: BilinearState, words: _Words) -> BilinearState:
    """Hold the searched words that are settled, and drop the later copies of a word."""
    old, (belief, odds) = state.candidates, words
    likely = Found(old.preambles, belief < 0, state.channels.mean, odds > 0)
    valid = old.valid & (likely.distinct().valid | ~likely.valid)
    pinned = belief.sign() * ((odds > PINNED) & odds.isfinite())[..., None]
    return state._replace(candidates=old._replace(valid=valid, pinned=pinned))
