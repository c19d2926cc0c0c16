"""The enhanced receiver, for both schemes: soft list decoding, joint selection and cancellation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn.functional import logsigmoid, pad

from diffura.channels import Channel
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.errors import require, require_int
from diffura.inference.activity.selection import EMPTY, Selection
from diffura.inference.amp import AMPSettings, AMPState
from diffura.inference.power import power
from diffura.iteration import Snapshot, iterate, report, watched
from diffura.iteration.lists import best_scored
from diffura.parameters import Positive, Threshold
from diffura.schemes.base import Decoded
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder, SourcedEncoder
from diffura.schemes.cw_gabor.enhanced.candidates import SURE, CandidateSet, symbol_places
from diffura.schemes.cw_gabor.enhanced.outcome import Pass, Search, Searches
from diffura.schemes.cw_gabor.inner import InnerReceiver
from diffura.schemes.cw_gabor.paper.sourced import activity_update

LOUD = 4.0  #: a residual with more than this many n0 still holds a signal
MAX_PASSES = 1 << 30  # `retries` ends a search long before
DETECTED = math.log(1e-4)  #: for a trace, the log-odds from which a symbol counts as detected
STALLED = 0.02  #: AMP has stalled if a loud residual also keeps this share of the power of y


@dataclass(frozen=True)
class SearchSettings:
    """How widely `EnhancedReceiver` looks."""

    symbols: int = 256  #: of each section that the list decoder tries
    erasures: int = 1  #: sections in which a codeword's symbol need not be among them
    budget: int = 32768  #: codewords that the list decoder scores, about
    candidates: int = 24  #: of those, the best that a pass adds to the pool
    retries: int = 3  #: passes in a row that may find no new sure codeword


class EnhancedReceiver(InnerReceiver):
    """Grows a pool of codewords, pass by pass, and lists the subset that best explains y.

    A pass cancels the codewords that are sure and runs AMP on the rest. The doubtful codewords
    raise the prior of their symbols by `feedback` times their probability. A codeword is listed if
    its posterior odds exceed `threshold`.
    """

    revision = 1

    def __init__(
        self,
        encoder: ConstantWeightEncoder,
        channel: Channel,
        users: int,
        steps: int | None = None,
        amp: AMPSettings | None = None,
        search: SearchSettings | None = None,
        feedback: float = 0.3,
        threshold: float = 0.1,
        gain_components: int = 0,
        gain_covariance: bool = False,
    ) -> None:
        super().__init__(encoder, channel, users, steps, amp, gain_components, gain_covariance)
        search = SearchSettings() if search is None else search
        require(isinstance(search, SearchSettings), f"receiver.search cannot be {search!r}")
        self.outer = ListDecoder(encoder.code, search.symbols, search.erasures, search.budget)
        self.candidates = require_int("receiver.search.candidates", search.candidates, 1, 4096)
        self.retries = require_int("receiver.search.retries", search.retries, 0, 1000)
        self.feedback = Positive("receiver.feedback", feedback, high=100.0)
        self.threshold = Threshold("receiver.threshold", threshold, width=1.0)
        self.sourced = isinstance(encoder, SourcedEncoder)
        self.word_energy = encoder.message_bits / channel.taps
        self.capacity = min(users, encoder.codebook.rows // channel.taps)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The codewords above the threshold, at most `users` a frame. Scores are log-odds."""
        return self._decode(*self.split_blocks(y, n0))

    def unroll(self, y: Tensor, n0: float) -> list[list[Search]]:
        """The search of each block of each frame, with its soft values."""
        searches, blocks = self.unroll_batch(y, n0).apart(), self.encoder.blocks
        return [searches[start : start + blocks] for start in range(0, len(searches), blocks)]

    def unroll_batch(self, y: Tensor, n0: float) -> Searches:
        """`unroll` in fixed shapes."""
        blocks, n0 = self.split_blocks(*self.checked(y, n0))
        return self._search(n0, blocks.flatten(0, 1))

    def _decode(self, blocks: Tensor, n0: float, *pools: Tensor) -> Decoded:
        def work(*part: Tensor) -> tuple[Tensor, Tensor]:
            return self._search(n0, *part)[2:4]

        words, log_odds = (each.flatten(1, 2) for each in self.in_parts(work, blocks, *pools))
        words, log_odds = best_scored(words, log_odds, words.shape[1])
        senders = words[..., 0] if self.sourced else None
        return self.listed(words[..., 1:], log_odds, log_odds - self.threshold().log(), senders)

    def _search(self, n0: float, y: Tensor, words: Tensor | None = None) -> Searches:
        """Decode y, complex [blocks, block length, antennas], from pools that may hold `words`."""
        pool, searched, passes = CandidateSet.start(y, self.encoder.code.length), [], []
        # Training always takes a second pass, or `feedback` would often have no gradient.
        least_passes = 2 if torch.is_grad_enabled() else 1

        def step(pool: CandidateSet, index: int) -> CandidateSet:
            prior = self.prior(pool)
            with self.gradient_if_needed(pool.residual, prior):
                state = self._estimate(pool.residual, n0, prior)
                llrs = self.amp.llr(state, prior)
            searched.append(pool.blocks)
            passes.append(Pass(pool.words_of(pool.cancelled), -self.by_symbol(llrs)))
            with torch.no_grad():
                pool = pool.joined(self.propose(state, passes[-1], prior), self.encoder)
                return self._selected(pool, n0, index + 1 >= least_passes, llrs)

        pool = pool if words is None else pool.joined(words, self.encoder)
        found, log_odds = iterate(
            step, pool, MAX_PASSES, done=lambda pool, _: pool.done, result=self._outcome
        )
        listed = self.threshold.above(log_odds.clamp(-60, 60).exp())
        return Searches(searched, passes, found, log_odds, listed)

    def _selected(self, pool: CandidateSet, n0: float, may_end: bool, llrs: Tensor) -> CandidateSet:
        """Choose the candidates that best explain y, and what the next pass cancels."""
        price = self.encoder.message_bits * math.log(2) - math.log(self.load)
        selection = Selection(pool.y, n0, self._signatures(pool), self.fading)
        rules = (self._groups(pool.words), pool.words[..., 0] != EMPTY)
        pool = pool.selected(*selection.search(pool.members, self.capacity, price, *rules))
        left = power(selection.residual(pool.members)).mean((1, 2))
        if watched():
            held, listed = pool.words[rules[1]], pool.log_odds > self.threshold().log()
            found = (held, pool.words_of(pool.members)[listed])
            bits = (self.encoder.code.message(each[:, 1:]) for each in found)
            report(Snapshot("selection", left.mean() / n0, len(held), -llrs > DETECTED, *bits))
        done = pool.failures > self.retries
        if may_end:  # a false codeword that shares symbols with a lost one can seem sure
            done |= (left < LOUD * n0) & ((pool.log_odds > SURE).sum(1) == self.capacity)
        if done.all():
            return pool._replace(done=done)
        pool, untried = pool.next_cancellation(self.capacity)
        residual = selection.residual(pool.cancelled).to(pool.y)
        return pool._replace(residual=residual, done=done | ~untried)

    def _estimate(self, y: Tensor, n0: float, prior: Tensor) -> AMPState:
        """AMP, and where that stalls, the better of it and a run with half the `damping`.

        AMP takes the interference at the antennas as independent. That of a few users at many
        antennas is far from it, and then quick steps may diverge.
        """
        problem = (self.encoder.codebook, y, n0, prior)
        state: AMPState = self.amp(*problem)
        if state.energy.shape[1] == 1:
            return state
        left = power(state.residual).mean((1, 2))
        stalled = left > (STALLED * power(y).mean((1, 2))).clamp_min(LOUD * n0)
        if not stalled.any():
            return state
        slow = functional_call(self.amp, {"damping.raw": self.amp.damping.raw / 2}, problem)
        better = stalled & (power(slow.residual).mean((1, 2)) < left)
        chosen = torch.arange(len(y), device=y.device) + len(y) * better
        return AMPState(*(torch.cat(both)[chosen] for both in zip(state, slow, strict=True)))

    def _outcome(self, pool: CandidateSet) -> tuple[Tensor, Tensor]:
        spare = (0, self.capacity - pool.members.shape[1])
        log_odds = pad(pool.log_odds.to(pool.y.real.dtype), spare, value=-math.inf)
        return pool.words_of(pad(pool.members, spare, value=EMPTY)), log_odds

    def _groups(self, words: Tensor) -> Tensor:
        """A named user sends one codeword. Only without fading can two equal ones be told apart."""
        if self.sourced:
            return words[..., 0]
        own = torch.arange(words.shape[1], device=words.device).expand(words.shape[:2])
        return own if self.fading else torch.full_like(own, EMPTY)

    def prior(self, pool: CandidateSet) -> Tensor:
        """The prior LLRs [blocks, columns]: from the missing users and the doubtful codewords."""
        encoder, code, real = self.encoder, self.encoder.code, pool.y.real
        if pool.words.shape[1] == 0:  # nothing is known yet
            flat = math.log(code.field.size / self.load)
            shape = (len(real), encoder.dictionaries, code.length, code.field.size)
            return self.by_column(real.new_full(shape, flat))
        known, words = pool.cancelled != EMPTY, pool.words_of(pool.members).clamp_min(0)
        load: Tensor | float = self.load
        if encoder.blocks == 1:
            missing = (self.users - known.sum(1)).clamp_min(1).to(real.dtype)
            load = missing[:, None, None, None] / encoder.dictionaries
        doubt = pool.log_odds.sigmoid().to(real.dtype) * ((pool.members != EMPTY) & ~known)
        raised = real.new_zeros(len(real), encoder.dictionaries, code.length, code.field.size)
        raised.flatten(1).scatter_add_(1, *symbol_places(words, doubt, code.field.size))
        odds = load / code.field.size + self.feedback() * raised
        if self.sourced:
            odds = odds.masked_fill(
                self._silenced(pool.words_of(pool.cancelled))[..., None, None], 1e-20
            )
        return self.by_column(-odds.log())

    def _silenced(self, cancelled: Tensor) -> Tensor:
        """The dictionaries whose codeword is cancelled, bool [blocks, dictionaries]."""
        owners = torch.arange(self.encoder.dictionaries, device=cancelled.device)
        return (cancelled[..., :1] == owners).any(1)

    def propose(self, state: AMPState, latest: Pass, prior: Tensor | None = None) -> Tensor:
        """The best codewords [blocks, found, 1 + sections] in the dictionaries likeliest in use."""
        if not self.sourced:
            # In a shared dictionary the scores saturate, or strong users would hide weak ones.
            scores = logsigmoid(latest.log_odds[:, 0])
            rescoring = self._coherence(state)[:, 0] if self.fading else None
            words, totals = self.outer.best(scores, self.candidates, rescoring)
            if self.fading:
                # Codewords that share a symbol fit no one fading vector, but lie in the support.
                support = scores.masked_fill(latest.log_odds[:, 0] < 0, -math.inf)
                more = self.outer.best(support, min(self.candidates, self.capacity))
                words, totals = torch.cat([words, more[0]], 1), torch.cat([totals, more[1]], 1)
            return pad(words, (1, 0)).masked_fill(totals[..., None] == -math.inf, EMPTY)
        evidence, silenced = (
            -self.by_symbol(self.amp.evidence(state, prior)),
            self._silenced(latest.cancelled),
        )
        most = min(self.users + 1, self.encoder.dictionaries)
        owners = (
            activity_update(evidence, 0.0)[1].masked_fill(silenced, -math.inf).topk(most).indices
        )
        searched = (most - silenced.sum(1)).clamp_min(1)[:, None, None]
        blocks = torch.arange(len(owners), device=owners.device)[:, None]
        idle = torch.arange(most, device=owners.device)[:, None] >= searched
        scores = evidence[blocks, owners].masked_fill(idle[..., None], -math.inf).flatten(0, 1)
        rescoring = self._coherence(state)[blocks, owners].flatten(0, 1) if self.fading else None
        found = self.outer.best(scores, self.candidates, rescoring)
        words, totals = (part.unflatten(0, owners.shape) for part in found)
        # The dictionaries that are searched share the candidates, rounded up.
        surplus = torch.arange(self.candidates, device=owners.device) * searched >= self.candidates
        words = torch.cat([owners[..., None, None].expand(*totals.shape, 1), words], -1)
        words = words.masked_fill((surplus | (totals == -math.inf))[..., None], EMPTY).flatten(1, 2)
        order = (words[..., :1] == EMPTY).long().argsort(dim=1, stable=True)
        return words.take_along_dim(order[:, : self.candidates + most - 1], 1)

    def _coherence(self, state: AMPState) -> Tensor:
        """The `rescoring` that puts a codeword's evidence with one fading vector for all sections
        in the place of its symbols' own: [blocks, dictionaries, sections, q, 1 + 2 gains].
        """
        noise, sections = state.noise[:, None], self.encoder.code.length
        weights = (self.word_energy / (self.word_energy + noise) / noise / sections).sqrt()
        vectors = torch.view_as_real(self.amp.seen(state)[0]) * weights[..., None]
        return self.by_symbol(
            torch.cat([self.amp.evidence(state)[..., None], vectors.flatten(2)], 2)
        )

    def _signatures(self, pool: CandidateSet) -> Tensor:
        """Each codeword as each tap delivers it: [blocks, codewords, taps, block length]."""
        waveforms = pool.waveforms[:, :, None]
        if self.amp.responses is None:
            return waveforms
        return waveforms * torch.view_as_complex(self.amp.responses)[..., 0].mT
