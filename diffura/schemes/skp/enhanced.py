"""The enhanced receiver: BiG-AMP searches, edge BP refines a pool, and nothing is final."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import DiffuraError, require_int, require_real
from diffura.inference.bilinear.bigamp import pattern_posterior
from diffura.inference.bilinear.edge_bp import Edges
from diffura.kernels import use_kernels
from diffura.schemes.base import Decoded
from diffura.schemes.link import MAX_USERS
from diffura.schemes.skp.basic_decoder import NOISE_FLOOR, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.lists import Lists
from diffura.schemes.skp.pool import SURE, Pool, done_and_open, in_order
from diffura.schemes.skp.pursuit import Pursuit, PursuitSettings
from diffura.schemes.skp.ranking import rank_messages, score_messages
from diffura.schemes.skp.refiner import CERTAIN, Refiner, RefinerSettings
from diffura.schemes.skp.trials import TrialReceiver, Unrolled, settings_or_default

#: A term with less evidence than this leaves the pool.
HOPELESS = -8.0
#: A round is fruitless unless it raises the pool's total evidence by this much.
PROGRESS = 5.0
#: The patience grows by its own size for each this many missing users: a crowd clears slowly.
CROWD = 32
#: The most rounds of the search that follows an audit.
AUDIT_ROUNDS = 3
#: The most rounds of the search between two pursuits.
RELAY_ROUNDS = 12
#: A frame is stalled if its share of unsure users lies between these. Above, it is out of reach.
STALLED = (0.03, 0.6)
#: Hand-set for a search whose finds are refined afterwards.
SEARCH_AMP = BiGAMPSettings(
    damping=0.25,
    estimate_damping=0.7,
    noise_scale=1.2,
    output_gain=0.85,
    symbol_gain=0.85,
    pattern_gain=2.0,
    symbol_temperature=0.7,
    pattern_temperature=1.5,
    prior_gain=0.8,
    feedback_start=0.1,
    feedback_every=4,
    wrap=24,
)


@dataclass(frozen=True)
class Search:
    """How long to search, and what to keep."""

    rounds: int = 100  #: the most BiG-AMP trials
    patience: int = 8  #: stop after this many trials in a row that add no evidence
    spare_terms: int = 4  #: a trial has this many terms more than there are unfound users
    turnover: float = 5.0  #: a term is re-seeded if its evidence is under up to this much a doubt
    least_posterior: float = 0.05  #: of a listed message
    audits: int = 0  #: how often to search again round sure terms that hold no message


class Listing(NamedTuple):
    """The lists of a batch, and what an audit needs to know of them."""

    lists: Lists
    worth: Tensor  #: [frames]: the expected number of right messages
    pool: Pool
    spoilt: Tensor  #: bool [frames, terms]: sure terms whose likely messages all fail the checks


class EnhancedReceiver(TrialReceiver):
    """Decodes in rounds of one search and two refining passes, after any `Pursuit`."""

    def __init__(
        self,
        encoder: SKPEncoder,
        users: int,
        antennas: int = 1,
        *,
        steps: int = 60,
        amp: BiGAMPSettings = SEARCH_AMP,
        refiner: RefinerSettings | None = None,
        search: Search | None = None,
        seed: int = 0,
        pursuit: PursuitSettings | None = None,
    ) -> None:
        super().__init__(encoder, users, antennas, steps, amp, seed)
        refiner = settings_or_default("refiner", refiner, RefinerSettings)
        self.refiner = Refiner(encoder, users, self.amp.wrap, refiner)
        self.search = search = settings_or_default("search", search, Search)
        require_int("receiver.search.rounds", search.rounds)
        require_int("receiver.search.patience", search.patience)
        require_int("receiver.search.spare_terms", search.spare_terms, 0, MAX_USERS)
        require_real("receiver.search.turnover", search.turnover, 0)
        require_real("receiver.search.least_posterior", search.least_posterior, 0, 1)
        require_int("receiver.search.audits", search.audits, 0)
        self.pursuit = None
        if pursuit is not None:
            pursuit = settings_or_default("pursuit", pursuit, PursuitSettings)
            pursuer = Pursuit(encoder, users, self.amp.wrap, pursuit)
            self.pursuit = pursuer if pursuer.crowded else None

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first round on all frames, differentiable. Terms are weighted by their presence."""
        y, noise = self.encoder.to_matrix(*self.checked(y, n0))
        return self._weighted(self._first_round(y, max(noise, NOISE_FLOOR), self._source()))

    @torch.no_grad()
    def rehearse(
        self, y: Tensor, noise: float, source: torch.Generator, terms: int | None = None
    ) -> Unrolled:
        """The first round, or the search of a later one."""
        noise = max(noise, NOISE_FLOOR)
        if terms is None:
            return self._weighted(self._first_round(y, noise, source))
        return self._weighted(self._trial(y, noise, terms, source))

    def _weighted(self, pool: Pool) -> Unrolled:
        patterns = pool.evidence.sigmoid()[..., None] * pool.patterns(self.encoder.rows)
        return Unrolled(patterns, pool.symbols)

    def _decode(self, y: Tensor, noise: float) -> Lists:
        """Search and list. Then search again round the sure terms that hold no message."""
        noise, source = max(noise, NOISE_FLOOR), self._source()
        pool, rounds = self._first_round(y, noise, source), self.search.rounds - 1
        if self.pursuit is None:
            pool = self._find(y, noise, pool, rounds, source)
        else:
            pool = self._pursue(self.pursuit, y, noise, pool, min(rounds, RELAY_ROUNDS), source)
        lists, worth, pool, spoilt = self._list(y, noise, pool)
        frames = torch.arange(len(y), device=y.device)
        for _ in range(self.search.audits):
            again = spoilt.any(-1).nonzero()[:, 0]
            if len(again) == 0:
                break
            pool = pool.without(spoilt | pool.beside(spoilt, self.encoder.rows)).of(again)
            y, frames = y[again], frames[again]
            pool = self._find(y, noise, pool, AUDIT_ROUNDS, source)
            new, new_worth, pool, spoilt = self._list(y, noise, pool)
            better = (new_worth > worth[frames]).nonzero()[:, 0]
            lists = lists.replaced(frames[better], new.of(better))
            worth = worth.index_copy(0, frames[better], new_worth[better])
        return lists

    def _first_round(self, y: Tensor, noise: float, source: torch.Generator) -> Pool:
        return self._refine(y, noise, self._trial(y, noise, self.users, source))

    def _pursue(
        self,
        pursuit: Pursuit,
        y: Tensor,
        noise: float,
        pool: Pool,
        rounds: int,
        source: torch.Generator,
    ) -> Pool:
        """The pursuit and `rounds` trials take turns on stalled frames: each frees the other."""
        proposals = seeding.generator("skp pursuit", self.seed)
        frames = torch.arange(len(y), device=y.device)
        finished: list[tuple[Tensor, Pool]] = []
        for relay in range(1 + pursuit.relays):
            pool = self._refine(y, noise, pursuit(y, noise, pool, proposals, relay > 0))
            pool = self._find(y, noise, pool, rounds, source)
            unsure = 1 - (pool.evidence > SURE).sum(-1) / self.users
            stalled = (unsure > STALLED[0]) & (unsure < STALLED[1])
            left = int(stalled.sum())
            if left == 0:
                break
            if left < len(y):
                done, stay = done_and_open(stalled, left)
                finished.append((frames[done], pool.of(done)))
                y, frames, pool = y[stay], frames[stay], pool.of(stay)
        return in_order([*finished, (frames, pool)])

    def _find(
        self, y: Tensor, noise: float, pool: Pool, rounds: int, source: torch.Generator
    ) -> Pool:
        """Up to `rounds` more rounds on the frames that are still open, with one wait a round."""
        frames = torch.arange(len(y), device=y.device)
        best_total, fruitless = y.real.new_full((len(y),), -torch.inf), torch.zeros_like(frames)
        finished: list[tuple[Tensor, Pool]] = []
        for _ in range(rounds):
            unsure = self.users - (pool.evidence > SURE).sum(-1)
            going = (unsure > 0) & (fruitless < self.search.patience * (1 + unsure / CROWD))
            luck = torch.rand(pool.doubt.shape[1:], generator=source, device="cpu").to(pool.doubt)
            kept = pool.without(
                pool.evidence <= HOPELESS + self.search.turnover * luck * pool.doubt
            )
            unfound = self.refiner.unfound(kept.evidence)[:, 0].round().long()
            sizes, needs = (going * torch.stack([kept.present().sum(-1), unfound])).tolist()
            if not any(needs):
                break
            if not all(needs):
                done, stay = done_and_open(going, len(needs) - needs.count(0))
                finished.append((frames[done], pool.of(done)))
                y, frames, unfound, kept = y[stay], frames[stay], unfound[stay], kept.of(stay)
                best_total, fruitless = best_total[stay], fruitless[stay]
            pool = kept.resized(max(*sizes, 1))
            rest = self.refiner.interference(y, noise, pool)
            fresh = self._trial(rest.residual, rest.variance, max(needs), source, unfound)
            pool = self._refine(y, noise, pool.joined(fresh))
            total = pool.evidence.relu().sum(-1)
            fruitless = (fruitless + 1) * (total <= best_total + PROGRESS)
            best_total = best_total.maximum(total)
        return in_order([*finished, (frames, pool)]) if finished else pool

    def _trial(
        self,
        y: Tensor,
        noise: Tensor | float,
        most: int,
        source: torch.Generator,
        unfound: Tensor | None = None,
    ) -> Pool:
        """Fresh terms for the `unfound` [frames] users of each Y, who are `most` or fewer."""
        terms, segments = most + self.search.spare_terms, self.encoder.index.segments
        present = None
        if use_kernels(y):
            y, noise = y[0], noise[0] if isinstance(noise, Tensor) else noise
        elif unfound is not None:
            places = torch.arange(terms, device=y.device)
            present = places < unfound[:, None] + self.search.spare_terms
        run = self.amp(y, noise, terms, source, present)
        llr = run.pattern_llr
        activity = pattern_posterior(llr, run.pattern_cost, segments)[1]
        pool = Pool.fresh(Edges.strongest(llr, activity, segments), run.symbol_llr, run.symbols)
        if present is not None:
            return pool.without(~present)
        return pool.of(None) if y.ndim == 2 else pool

    def _refine(self, y: Tensor, noise: float, pool: Pool) -> Pool:
        return self.refiner(y, noise, self.refiner(y, noise, pool))

    def _list(self, y: Tensor, noise: float, pool: Pool) -> Listing:
        pool = self.refiner(y, noise, pool).plausible(y)
        rest = self.refiner.interference(y, noise, pool)
        bits, scores = score_messages(self.encoder, pool, rest, self.amp.decision_wrap)
        unfound = self.refiner.unfound(pool.evidence)
        bits, posterior = rank_messages(bits, self.keys(bits), scores, unfound)
        likely = posterior > self.search.least_posterior
        lists = Lists.empty(len(y), self.users, bits.shape[-1], y.device).appended(bits, likely)
        worth = (posterior * (likely & (likely.cumsum(-1) <= self.users))).sum(-1)
        # The evidence is a mean over all words, so the right one scores far above it.
        spoilt = (pool.evidence > SURE) & (scores.amax(-1) < pool.evidence)
        return Listing(lists, worth, pool, spoilt)


class GenieReceiver(EnhancedReceiver):
    """A baseline, not a receiver: its pool starts as the sent terms, so the search cannot fail."""

    def decode(self, y: Tensor, n0: float, sent: Tensor | None = None) -> Decoded:
        """Refine and rank from the `sent` bits, [frames, users, message_bits]."""
        if sent is None:
            raise DiffuraError("receiver=genie needs the sent bits, so it runs only in simulation")
        return self._in_batches(lambda y, sent: self._from_sent(y, n0, sent), y, sent)

    def _from_sent(self, y: Tensor, n0: float, sent: Tensor) -> Lists:
        y, noise = self.encoder.to_matrix(y, n0)
        noise, (patterns, symbols) = max(noise, NOISE_FLOOR), self.encoder.factors(sent)
        edges = Edges.strongest(CERTAIN * patterns, patterns.abs(), self.encoder.index.segments)
        pool = self._refine(y, noise, Pool.fresh(edges, CERTAIN * symbols, symbols))
        return self._list(y, noise, pool).lists
