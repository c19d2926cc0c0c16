"""The enhanced receiver: BiG-AMP searches, edge BP refines a pool, and nothing is final."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffura.errors import DiffuraError, require_int, require_real
from diffura.inference.bigamp import pattern_posterior
from diffura.inference.bilinear_bp import Edges
from diffura.schemes.base import Decoded, stack_lists
from diffura.schemes.link import MAX_USERS
from diffura.schemes.skp.basic_decoder import NOISE_FLOOR, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.pool import Pool
from diffura.schemes.skp.ranking import rank_messages, score_messages
from diffura.schemes.skp.refiner import CERTAIN, Refiner, RefinerSettings
from diffura.schemes.skp.trials import TrialReceiver, Unrolled, settings_or_default

#: A term with less evidence than this leaves the pool; with more than SURE it counts as found.
HOPELESS, SURE = -8.0, 10.0
#: A round is fruitless unless it raises the pool's total evidence by this much.
PROGRESS = 5.0
#: The patience grows by its own size for each this many missing users: a crowd clears slowly.
CROWD = 32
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


class EnhancedReceiver(TrialReceiver):
    """Decodes frame by frame, in rounds of one search and two refining passes."""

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

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """Each frame's likeliest messages."""
        frames, noise = self._to_matrix(y, n0)
        return Decoded(*stack_lists([self._list(f, noise, self._find(f, noise)) for f in frames]))

    def unroll(self, y: Tensor, n0: float) -> Unrolled:
        """The first round on each frame, differentiable. Terms are weighted by their presence."""
        frames, noise = self._to_matrix(*self.checked(y, n0))
        pools = [self._first_round(frame, noise, self._source()) for frame in frames]
        patterns = [p.evidence.sigmoid()[:, None] * p.patterns(self.encoder.rows) for p in pools]
        return Unrolled(stack_lists(patterns)[0], stack_lists([p.symbols for p in pools])[0])

    def _first_round(self, y: Tensor, noise: float, source: torch.Generator) -> Pool:
        return self._refine(y, noise, self._trial(y, noise, self.users, source))

    def _to_matrix(self, y: Tensor, n0: float) -> tuple[Tensor, float]:
        y, noise = self.encoder.to_matrix(y, n0)
        return y, max(noise, NOISE_FLOOR)

    def _find(self, y: Tensor, noise: float) -> Pool:
        source = self._source()
        pool = self._first_round(y, noise, source)
        best_total, fruitless = -math.inf, 0
        for _ in range(self.search.rounds - 1):
            unsure = self.users - int((pool.evidence > SURE).sum())
            if unsure <= 0 or fruitless >= self.search.patience * (1 + unsure / CROWD):
                break
            luck = torch.rand(len(pool.doubt), generator=source, device="cpu").to(pool.doubt)
            pool = pool.take(pool.evidence > HOPELESS + self.search.turnover * luck * pool.doubt)
            rest = self.refiner.interference(y, noise, pool)
            unfound = round(self.refiner.unfound(pool.found()))
            fresh = self._trial(rest.residual, rest.variance, unfound, source)
            pool = self._refine(y, noise, pool.joined(fresh))
            total = float(pool.evidence.relu().sum())
            fruitless = 0 if total > best_total + PROGRESS else fruitless + 1
            best_total = max(best_total, total)
        return pool

    def _trial(
        self, y: Tensor, noise: Tensor | float, unfound: int, source: torch.Generator
    ) -> Pool:
        run = self.amp(y, noise, unfound + self.search.spare_terms, source)
        llr, segments = run.pattern_llr, self.encoder.index.segments
        edges = Edges.strongest(
            llr, pattern_posterior(llr, run.pattern_cost, segments)[1], segments
        )
        return Pool.fresh(edges, run.symbol_llr, run.symbols)

    def _refine(self, y: Tensor, noise: float, pool: Pool) -> Pool:
        return self.refiner(y, noise, self.refiner(y, noise, pool))

    def _list(self, y: Tensor, noise: float, pool: Pool) -> Tensor:
        pool = self.refiner(y, noise, pool).plausible(y)
        rest = self.refiner.interference(y, noise, pool)
        bits, scores = score_messages(self.encoder, pool, rest, self.amp.decision_wrap)
        unfound = self.refiner.unfound(pool.found())
        return rank_messages(bits, scores, unfound, self.users, self.search.least_posterior)


class GenieReceiver(EnhancedReceiver):
    """A baseline, not a receiver: its pool starts as the sent terms, so the search cannot fail."""

    def decode(self, y: Tensor, n0: float, sent: Tensor | None = None) -> Decoded:
        """Refine and rank from the `sent` bits, [frames, users, message_bits]."""
        if sent is None:
            raise DiffuraError("receiver=genie needs the sent bits, so it runs only in simulation")
        frames, noise = self._to_matrix(y, n0)
        lists = []
        for frame, patterns, symbols in zip(frames, *self.encoder.factors(sent), strict=True):
            edges = Edges.strongest(CERTAIN * patterns, patterns.abs(), self.encoder.index.segments)
            pool = self._refine(frame, noise, Pool.fresh(edges, CERTAIN * symbols, symbols))
            lists.append(self._list(frame, noise, pool))
        return Decoded(*stack_lists(lists))
