"""The outer loop of the bilinear AMP form, whose passes go on from one state."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffura.inference.activity.edge import Activity
from diffura.inference.mimo.bilinear_constants import BilinearConstants
from diffura.inference.mimo.bilinear_settings import BilinearAmpSettings
from diffura.inference.mimo.bilinear_state import BilinearState, activity, own_samples
from diffura.inference.mimo.list_decoding import OwnSamples, list_decode
from diffura.iteration import Snapshot, iterate, watched
from diffura.schemes.cs_ldpc.decoder import all_posteriors, log_odds_of
from diffura.schemes.cs_ldpc.enhanced.bilinear_amp import BilinearAmp
from diffura.schemes.cs_ldpc.enhanced.candidates import CandidateSet
from diffura.schemes.cs_ldpc.enhanced.focus import focused_pass
from diffura.schemes.cs_ldpc.enhanced.passes import Passes
from diffura.schemes.cs_ldpc.lists import Detection, Found, Pass, Unrolled

#: With focus, a codeword with these log-odds is not searched again, and its user rests.
FIRM = 8.0
#: With focus, a candidate this far below `least_log_odds` waits for the next pass.
UNLIKELY = 1.0
#: With focus, a candidate below `CLEAR` is searched just once, with `FEWER` times fewer tries.
CLEAR, FEWER = 8.0, 8
#: With focus, a search takes no tries while a pass lowers the noise by this factor.
FALLING = 1.08
#: The most products for all tries of a candidate, of which a try takes length · dimension².
MOST_WORK = 2**33
#: The most bits, over all candidates and tries, that are searched at once on a CPU; elsewhere.
_BITS_ON_CPU, _BITS_ELSEWHERE = 2**17, 2**24

CrowdSettings = BilinearAmpSettings  #: its name in the configs


class _Codewords(NamedTuple):
    """Each candidate's likeliest codeword."""

    belief: Tensor  #: [frames, candidates, code length]: LLRs with its signs
    log_odds: Tensor  #: [frames, candidates]; infinite for a sure codeword, or for none


class _Progress(NamedTuple):
    frames: Tensor  #: int64 [frames]: their places in the batch
    state: BilinearState
    codewords: Any  #: `_Codewords`, after the first pass
    most: Tensor  #: int64 [frames]: the most codewords that a pass has settled
    clearest: Tensor  #: [frames]: one over the least noise that a pass has left
    finished: Tensor  #: bool [frames]


class BilinearPasses(Passes):
    """Step, search for codewords and revise the candidates, until a pass has not helped."""

    def __init__(
        self, *given: Any, settings: BilinearAmpSettings, constants: BilinearConstants
    ) -> None:
        super().__init__(*given)
        gains = self.receiver.detector.gain_estimator()
        self.amp = BilinearAmp(self.turbo, gains, self.users, constants)
        self.settings, self.focus = settings, settings.focuses(self.users)
        self.candidates = CandidateSet(self.amp, self.users, self.least_log_odds, settings)

    def start(self, y: Tensor, means: list[Tensor] | None = None) -> tuple[Activity, BilinearState]:
        """What the detector finds, and the state that goes on from it."""
        plain = {} if self.amp.gains.prior is None else {"rayleigh_gains": True}
        detected = self.receiver.detect(y, self.n0, self.users, estimates=means, **plain)
        return detected, self.candidates.start(y, self.n0, detected)

    def run(self, y: Tensor) -> Found:
        """Each frame's accepted users."""
        frames, means = torch.arange(len(y), device=y.device), list[Tensor]()
        detected, state = self.start(y, None if self.soft is None else means)
        if self.soft is not None:
            self.soft.detections.append(Detection(frames, detected.log_odds, means))
        first = _Progress(frames, state, None, 0 * frames, y.real.new_zeros(len(y)), frames < 0)
        return iterate(self, first, self.passes)

    def unroll(self, y: Tensor) -> Unrolled:
        """The first pass."""
        detected, state = self.start(y)
        posteriors, _ = all_posteriors(self.amp, state, self.turbo.decoder.steps)
        return Unrolled(detected.log_odds, *state.candidates[:2], posteriors)

    def forward(self, before: _Progress, index: int) -> _Progress:
        """One pass."""
        frames, state, codewords, most, clearest, _ = before
        if index:
            with torch.no_grad():
                state = self.candidates.revise(state, ~self._settled(state, codewords))
        if self.soft is None and self.focus:
            least = self.least_log_odds - UNLIKELY
            state = focused_pass(self.amp, state, self._firm(state), least, self._snapshot)
        elif self.soft is None:
            state = iterate(self.amp, state, self.turbo.decoder.steps, snapshot=self._snapshot)
        else:
            posteriors, state = all_posteriors(self.amp, state, self.turbo.decoder.steps)
            tried = state.candidates
            self.soft.passes.append(Pass(frames, tried.preambles, tried.valid, posteriors))
            if index == self.passes - 1:
                return before
        with torch.no_grad():
            clarity = state.residuals.weights.mean(1)
            codewords = self._search_after_pass(state, clarity > FALLING * clearest)
            state = self._pin(state, codewords)
            count = self._settled(state, codewords).sum(1)
        if watched():
            self._accepted(state, codewords)
        helped = (count > most) | (clarity > self.settings.progress * clearest)
        going = helped & (count < self.users)
        records = (most.maximum(count), clearest.maximum(clarity))
        return _Progress(frames, state, codewords, *records, ~going)

    def result(self, last: _Progress) -> Found | None:
        """The list, after a longer search."""
        if self.soft is not None:
            return None
        state, codewords, tries = last.state, last.codewords, self.settings.tries
        most, wanted = self.users // 10, state.candidates.valid
        if self.focus:
            codewords = self._search(state, codewords, tries // FEWER, most, wanted)
            wanted = state.candidates.log_odds > CLEAR
        return self._accepted(state, self._search(state, codewords, tries, most, wanted))

    def _snapshot(self, state: BilinearState) -> Snapshot:
        old, gains = state.candidates, activity(state.candidates) * state.channels.mean
        posterior = torch.where(old.pinned == 0, state.posterior, 100 * old.pinned)
        followed = Found.soft(old.preambles, posterior, gains, old.valid)
        return self.receiver.snapshot("bilinear AMP", state.frame.y, self.n0, followed)

    def _met(self, state: BilinearState) -> _Codewords:
        """The codewords as the checks leave them. Those that are in doubt have log-odds of 1."""
        old = state.candidates
        held = old.pinned * (1e-3 + softplus(old.pinned * state.posterior))
        belief = torch.where(old.pinned == 0, state.posterior, held).detach()
        met = old.valid & (old.log_odds > 0) & self.encoder.code.is_codeword(belief < 0)
        least = -1 if self.search_log_odds is None else self.settings.sure_llr
        odds = torch.ones_like(old.log_odds).masked_fill(belief.abs().amin(-1) > least, torch.inf)
        if self.focus:
            firm = self._firm(state) & old.codeword_odds.isfinite()
            odds = torch.where(firm, old.codeword_odds, odds)
        return _Codewords(belief, odds.masked_fill(~met, -torch.inf))

    def _search_after_pass(self, state: BilinearState, falling: Tensor) -> _Codewords:
        """`falling`, bool [frames], says where the noise still falls quickly."""
        codewords, most, wanted = self._met(state), self.users // 2, state.candidates.valid
        if self.focus:
            clear = state.candidates.log_odds > CLEAR
            codewords = self._search(state, codewords, 0, most, clear & falling[:, None])
            wanted = clear & ~falling[:, None]
        return self._search(state, codewords, self.settings.pass_tries, most, wanted)

    def _search(
        self, state: BilinearState, known: _Codewords, tries: int, most: int, wanted: Tensor
    ) -> _Codewords:
        """List-decode about `most` of the `wanted` unsettled candidates, the clearest first."""
        old, (belief, odds), encoder = state.candidates, known, self.encoder
        open_ = wanted & old.valid & ~self._settled(state, known)
        open_ = open_ & (old.log_odds > self.least_log_odds)
        rank = torch.where(open_, -old.log_odds, torch.inf).argsort(stable=True).argsort()
        chosen = (open_ & (rank < most + 32)).nonzero()
        if self.search_log_odds is None or not len(chosen):
            return known
        code, amplitude, head = encoder.code, encoder.symbol_amplitude, state.channels
        tries = min(tries, MOST_WORK // (code.length * code.dimension**2))
        bits = _BITS_ON_CPU if belief.device.type == "cpu" else _BITS_ELSEWHERE
        belief, odds = belief.clone(), odds.clone()
        for block in chosen.split(max(bits // (max(tries, 4) * code.length), 1)):
            samples, weights = own_samples(state, *(at := block.unbind(1)))
            total = 1 + head.precision[at] + amplitude.square() * weights.sum(-1, keepdim=True)
            given = (amplitude * samples, head.field[at][:, None], total[:, None])
            own = OwnSamples.of(*given, encoder.bits_per_symbol, self.amp.gains)
            signs, odds[at] = list_decode(
                own, self.turbo.checks, old.symbols[at], belief[at], tries, self.amp.prior_odds
            )
            belief[at] = signs * (1e-3 + softplus(signs * belief[at]))
        return _Codewords(belief, odds)

    def _accepted(self, state: BilinearState, codewords: _Codewords) -> Found:
        old, (belief, odds) = state.candidates, codewords
        scores = torch.where(odds.isfinite(), odds, log_odds_of(belief < 0, belief))
        valid = old.valid & (odds > -torch.inf)
        found = Found(old.preambles, belief < 0, state.channels.mean, valid, scores)
        return self.receiver.accept(found, valid & (odds > self.least_score), self.least_score)

    def _settled(self, state: BilinearState, codewords: _Codewords) -> Tensor:
        return state.candidates.valid & (codewords.log_odds > self.settings.pinned_log_odds)

    def _firm(self, state: BilinearState) -> Tensor:
        return state.candidates.codeword_odds > max(FIRM, self.settings.pinned_log_odds)

    def _pin(self, state: BilinearState, codewords: _Codewords) -> BilinearState:
        """Hold the searched codewords that are settled, and drop the later copies of a message."""
        old, (belief, odds) = state.candidates, codewords
        likely = Found(old.preambles, belief < 0, state.channels.mean, odds > 0, odds)
        valid = old.valid & (likely.distinct().valid | ~likely.valid)
        pinned = belief.sign() * (self._settled(state, codewords) & odds.isfinite())[..., None]
        return state._replace(
            candidates=old._replace(valid=valid, pinned=pinned, codeword_odds=odds)
        )
