"""The enhanced receiver, for both schemes: soft list decoding, joint selection and cancellation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from diffura.channels import Channel
from diffura.codes.reed_solomon_list import ListDecoder
from diffura.errors import require, require_int
from diffura.inference.amp import AMPSettings, AMPState
from diffura.inference.denoisers import RayleighDenoiser
from diffura.inference.selection import Selection
from diffura.parameters import Gate, Positive, Threshold
from diffura.schemes.base import Decoded, stack_lists
from diffura.schemes.cw_gabor.encoder import ConstantWeightEncoder, SourcedEncoder
from diffura.schemes.cw_gabor.inner import InnerReceiver
from diffura.schemes.cw_gabor.receiver import best_distinct
from diffura.schemes.cw_gabor.sourced import activity_update

SURE = 5.0  #: the log-odds from which a word is cancelled as known


@dataclass(frozen=True)
class SearchSettings:
    """How widely `EnhancedReceiver` looks."""

    symbols: int = 256  #: of each section that the list decoder tries
    erasures: int = 1  #: sections in which a word's symbol need not be among them
    budget: int = 32768  #: codewords that the list decoder scores, about
    candidates: int = 24  #: of those, the best that a pass adds to the pool
    retries: int = 3  #: passes in a row that may find no new sure word


class Pass(NamedTuple):
    """One run of AMP. A word is the number of its dictionary, then its symbols."""

    cancelled: Tensor  #: the words taken out of y before it, int64 [words, 1 + sections]
    log_odds: Tensor  #: that each symbol was sent, [dictionaries, sections, q]


class Search(NamedTuple):
    """The outcome for one block."""

    passes: list[Pass]
    words: Tensor  #: int64 [words, 1 + sections]
    log_odds: Tensor  #: that each word was sent, [words]
    listed: Gate  #: [words]


class EnhancedReceiver(InnerReceiver):
    """Grows a pool of codewords, pass by pass, and lists the subset that best explains y.

    A pass cancels the words that are sure and runs AMP on the rest. The doubtful words raise the
    prior of their symbols by `feedback` times their probability. A word is listed if its posterior
    odds exceed `threshold`.
    """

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
    ) -> None:
        super().__init__(encoder, channel, users, steps, amp)
        search = SearchSettings() if search is None else search
        require(isinstance(search, SearchSettings), f"receiver.search cannot be {search!r}")
        self.outer = ListDecoder(encoder.code, search.symbols, search.erasures, search.budget)
        self.candidates = require_int("receiver.search.candidates", search.candidates, 1, 4096)
        self.retries = require_int("receiver.search.retries", search.retries, 0, 1000)
        self.feedback = Positive("receiver.feedback", feedback, high=100.0)
        self.threshold = Threshold("receiver.threshold", threshold, width=1.0)
        self.sourced = isinstance(encoder, SourcedEncoder)
        self.whole_word = RayleighDenoiser(encoder.message_bits / channel.taps)
        self.capacity = min(users, encoder.codebook.rows // channel.taps)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """The words above the threshold, at most `users` a frame."""
        return self._listed(self.unroll(y, n0))

    def unroll(self, y: Tensor, n0: float) -> list[list[Search]]:
        """The search of each block of each frame, with its soft values."""
        frames = (self.split_blocks(frame, n0) for frame in y.split(1))
        return [[self._search(block, noise) for block in blocks[0]] for blocks, noise in frames]

    def _listed(self, frames: list[list[Search]]) -> Decoded:
        lists = []
        for searches in frames:
            words = torch.cat([search.words[search.listed.hard] for search in searches])
            log_odds = torch.cat([search.log_odds[search.listed.hard] for search in searches])
            lists.append(words[best_distinct(words, log_odds, self.users)])
        words, valid = stack_lists(lists)
        senders = words[..., 0] if self.sourced else None
        return Decoded(self.encoder.code.message(words[..., 1:]), valid, senders=senders)

    def _search(self, y: Tensor, n0: float, pool: Tensor | None = None) -> Search:
        """Decode one block, complex [block length, antennas], from a pool that may hold words."""
        none = torch.zeros(0, 1 + self.encoder.code.length, dtype=torch.int64, device=y.device)
        pool, passes = none if pool is None else pool, []
        price = self.encoder.message_bits * math.log(2) - math.log(self.load)
        members: list[int] = []
        cancelled: list[int] = []
        log_odds, residual, tried = y.real.new_zeros(0), y, {frozenset[int]()}
        most_sure = failures = 0
        while True:
            beliefs = list(zip(members, log_odds.sigmoid().tolist(), strict=True))
            prior = self._prior(pool, cancelled, beliefs, y)
            state = self.amp(self.encoder.codebook, residual[None], n0, prior)
            passes.append(Pass(pool[cancelled], self.by_symbol(-self.amp.llr(state, prior))[0]))
            with torch.no_grad():
                found = self._candidates(state, passes[-1])
                pool = torch.cat([pool, found[~(found[:, None] == pool).all(-1).any(-1)]])
                selection = Selection(y, n0, self._signatures(pool), self.fading)
                groups = self._groups(pool)
                members, log_odds = selection.search(members, self.capacity, price, groups)
                sure = int((log_odds > SURE).sum())
                failures, most_sure = (0, sure) if sure > most_sure else (failures + 1, most_sure)
                choices = _to_cancel(members, log_odds, sure == self.capacity)
                untried = (c for c in choices if frozenset(c) not in tried)
                following = next(untried, None)
            # Training always takes a second pass, or `feedback` would often have no gradient.
            done = sure == self.capacity and (len(passes) > 1 or not torch.is_grad_enabled())
            if done or failures > self.retries or following is None:
                break
            cancelled = following
            tried.add(frozenset(cancelled))
            residual = selection.residual(cancelled).to(y)
        log_odds = log_odds.to(y.real.dtype)
        listed = self.threshold.above(log_odds.clamp(-60, 60).exp())
        return Search(passes, pool[members], log_odds, listed)

    def _groups(self, pool: Tensor) -> Tensor | None:
        """A named user sends one word. Only without fading can two copies of a word be told."""
        if self.sourced:
            return pool[:, 0]
        return torch.arange(len(pool), device=pool.device) if self.fading else None

    def _prior(
        self, pool: Tensor, cancelled: list[int], beliefs: list[tuple[int, float]], y: Tensor
    ) -> Tensor:
        """The prior LLRs [1, columns]: the users still to be found, and the doubtful words."""
        encoder, code = self.encoder, self.encoder.code
        load = self.load
        if encoder.blocks == 1:
            load = max(self.users - len(cancelled), 1) / encoder.dictionaries
        raised = y.real.new_zeros(encoder.dictionaries, code.length, code.field.size)
        sections = torch.arange(code.length, device=y.device)
        for member, probability in beliefs:
            if member not in cancelled:
                raised[pool[member, 0], sections, pool[member, 1:]] += probability
        odds = load / code.field.size + self.feedback() * raised
        if self.sourced:
            odds = odds.index_fill(0, pool[cancelled, 0], 1e-20)
        return self.by_column(-odds.log()[None])

    def _candidates(self, state: AMPState, latest: Pass) -> Tensor:
        """The best words [found, 1 + sections] in the dictionaries that are likeliest in use."""
        evidence = -self.by_symbol(self.amp.evidence(state))[0]
        observed = self.by_symbol(state.observation)[0]
        owners = [0]
        if self.sourced:
            activity = activity_update(evidence, 0.0)[1]
            activity[latest.cancelled[:, 0]] = -math.inf
            count = min(self.users + 1, len(activity)) - len(latest.cancelled)
            owners = activity.topk(max(count, 1)).indices.tolist()
        found = []
        for owner in owners:
            # In a shared dictionary the scores saturate, or strong users would hide weak ones.
            symbols = evidence[owner] if self.sourced else logsigmoid(latest.log_odds[owner])
            words, scores = self.outer(symbols)
            if self.fading:
                scores += self._coherence(words, observed[owner], evidence[owner], state.noise)
            best = words[best_distinct(words, scores, -(-self.candidates // len(owners)))]
            found.append(torch.cat([torch.full_like(best[:, :1], owner), best], 1))
        return torch.cat(found)

    def _coherence(
        self, words: Tensor, observed: Tensor, evidence: Tensor, noise: Tensor
    ) -> Tensor:
        """What each word's log-likelihood gains if all its sections share one fading vector."""
        rows = observed.contiguous()
        total = rows[0].index_select(0, words[:, 0])
        for section in range(1, len(rows)):
            total += rows[section].index_select(0, words[:, section])
        together = -self.whole_word.evidence(total[None] / math.sqrt(len(rows)), noise)[0]
        return together - evidence.gather(1, words.T).sum(0)

    def _signatures(self, pool: Tensor) -> Tensor:
        """Each word as each tap delivers it: complex [words, taps, block length]."""
        waveforms = self.encoder.waveforms(pool[:, 1:], pool[:, 0])[:, None]
        if self.amp.responses is None:
            return waveforms
        return waveforms * torch.view_as_complex(self.amp.responses)[..., 0].mT


class GenieReceiver(EnhancedReceiver):
    """A baseline whose pool starts with the words sent, so that the search misses none."""

    def decode(self, y: Tensor, n0: float, sent: Tensor | None = None) -> Decoded:
        """`sent` is int64 [frames, users, 1 + sections]: each user's dictionary and symbols."""
        require(sent is not None, "receiver=genie needs the messages sent; take receiver=enhanced")
        assert sent is not None
        frames = []
        for frame, words in zip(y.split(1), sent, strict=True):
            blocks, noise = self.split_blocks(frame, n0)
            chosen = self.encoder.block_of(words[:, 1:])
            pools = (words[chosen == index].unique(dim=0) for index in range(blocks.shape[1]))
            frames.append(
                [self._search(b, noise, p) for b, p in zip(blocks[0], pools, strict=True)]
            )
        return self._listed(frames)


def _to_cancel(members: list[int], log_odds: Tensor, full: bool) -> Iterator[list[int]]:
    """What a pass might cancel: the sure words; one doubtful word more; all words but one."""
    ranked = [members[place] for place in log_odds.argsort(descending=True).tolist()]
    sure = int((log_odds > SURE).sum())
    if not full:
        yield ranked[:sure]
    for doubtful in ranked[sure:]:
        if sure < len(ranked) - 1:
            yield [*ranked[:sure], doubtful]
    yield from (ranked[:place] + ranked[place + 1 :] for place in reversed(range(len(ranked))))
