"""The enhanced receiver: BiG-AMP searches, edge BP refines a pool, and nothing is final."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import DiffuraError
from diffura.inference.bilinear.bigamp import pattern_posterior
from diffura.inference.bilinear.edge_bp import Edges
from diffura.inference.bilinear.pool import SURE, Pool
from diffura.inference.bilinear.pursuit_settings import PursuitSettings
from diffura.inference.parts import Candidates
from diffura.inference.power import power
from diffura.iteration import Snapshot, iterate, report, watched
from diffura.iteration.batches import in_batches, put_frames, take_frames
from diffura.iteration.lists import join_entries, take_entries, valid_first
from diffura.kernels import use_kernels
from diffura.schemes.base import Decoded
from diffura.schemes.skp.basic_decoder import NOISE_FLOOR, BiGAMPSettings
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.enhanced.pursuit import Pursuit
from diffura.schemes.skp.enhanced.ranking import rank_messages, score_messages
from diffura.schemes.skp.enhanced.refiner import CERTAIN, Refiner, RefinerSettings
from diffura.schemes.skp.enhanced.search import (
    SEARCH_AMP,
    Search,
    Searching,
    Setting,
    iterate_pools,
    planned,
)
from diffura.schemes.skp.lists import Lists
from diffura.schemes.skp.trials import TrialReceiver, Unrolled, decoded, settings_or_default

#: A round is fruitless unless it raises the pool's total evidence by this much.
PROGRESS = 5.0
#: The most rounds of the search that follows an audit.
AUDIT_ROUNDS = 3
#: The most rounds of the search between two pursuits.
RELAY_ROUNDS = 12
#: A frame is stalled if its share of unsure users lies between these. Above, it is out of reach.
STALLED = (0.03, 0.6)


class Listing(NamedTuple):
    """The likeliest distinct messages of each frame, twice as many as its users."""

    bits: Tensor  #: int64 [frames, n, message_bits]
    odds: Tensor  #: [frames, n]: the log-odds that each was sent
    valid: Tensor  #: bool [frames, n]: which entries hold a message
    accepted: Tensor  #: bool [frames, n]
    worth: Tensor  #: [frames]: the expected number of right messages in the list


class Listed(NamedTuple):
    """A listing, and what an audit needs to know."""

    y: Tensor
    listing: Listing
    pool: Pool
    suspect: Tensor  #: bool [frames, terms]: sure terms whose likely messages all fail the checks
    heads: Tensor  #: int64 [frames, terms, index.bits]: the bits of each term's likeliest pattern


class EnhancedReceiver(TrialReceiver):
    """Decodes in rounds of one search and two refining passes, after any `Pursuit`."""

    accept_statistics = 4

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
        self.search = settings_or_default("search", search, Search)
        self.search.check()
        self.pursuit = None
        if pursuit is not None:
            pursuit = settings_or_default("pursuit", pursuit, PursuitSettings)
            self.pursuit = Pursuit(encoder, users, self.amp.wrap, pursuit)

    def first_trial(self, y: Tensor, noise: float) -> Unrolled:
        """The first round. Terms are weighted by their presence."""
        return self._weighted(self.first_round(y, max(noise, NOISE_FLOOR), self._source()))

    @torch.no_grad()
    def rehearse(
        self, y: Tensor, noise: float, source: torch.Generator, terms: int | None = None
    ) -> Unrolled:
        """The first round, or the search of a later one."""
        noise = max(noise, NOISE_FLOOR)
        if terms is None:
            return self._weighted(self.first_round(y, noise, source))
        return self._weighted(self._trial(y, noise, terms, source))

    def _weighted(self, pool: Pool) -> Unrolled:
        patterns = pool.evidence.sigmoid()[..., None] * pool.patterns(self.encoder.rows)
        return Unrolled(patterns, pool.symbols)

    def first_round(self, y: Tensor, noise: float, source: torch.Generator) -> Pool:
        """A trial for all users, refined."""
        return self._refine(y, noise, self._trial(y, noise, self.users, source))

    def _decode(self, y: Tensor, noise: float) -> Lists:
        """Search and list. Then search again round the sure terms that hold no message."""
        setting, rounds = Setting(noise, self._source()), self.search.rounds - 1
        pool = self.first_round(y, setting.noise, setting.source)
        if watched():
            report(self._snapshot("search", setting, self._list(y, setting.noise, pool)))
        if self.pursuit is None or not self.pursuit.crowded:
            pool = self._find(y, setting, pool, rounds)
        else:
            pool = self._pursue(self.pursuit, y, setting, pool, min(rounds, RELAY_ROUNDS))
        listing = iterate(
            partial(self._audit, setting),
            self._list(y, setting.noise, pool),
            self.search.audits,
            done=lambda state, _: ~state.suspect.any(-1),
            done_at_start=True,
            result=lambda state: state.listing,
            snapshot=partial(self._snapshot, "audit", setting),
        )
        return self._cut(listing)

    def _audit(self, setting: Setting, state: Listed, index: int) -> Listed:
        """Drop the suspects and their neighbours, search again, and keep the better listing."""
        y, old, pool, suspect, _ = state
        pool = pool.without(suspect | pool.beside(suspect, self.encoder.rows))
        new = self._list(y, setting.noise, self._find(y, setting, pool, AUDIT_ROUNDS))
        better = (new.listing.worth > old.worth).nonzero()[:, 0]
        return new._replace(listing=put_frames(old, better, take_frames(new.listing, better)))

    def _pursue(
        self, pursuit: Pursuit, y: Tensor, setting: Setting, pool: Pool, rounds: int
    ) -> Pool:
        """The pursuit and `rounds` trials take turns on stalled frames: each frees the other."""
        proposals, noise = seeding.generator("skp pursuit", self.seed), setting.noise

        def relay(state: tuple[Tensor, Pool], index: int) -> tuple[Tensor, Pool]:
            y, pool = state
            pool = iterate_pools(
                pursuit,
                pursuit.start(y, noise, pool, proposals),
                pursuit.relay_rounds if index else pursuit.rounds,
                pursuit.result,
                snapshot=lambda state: self._snapshot(
                    "pursuit", setting, self._list(y, noise, pursuit.result(state))
                ),
            )
            return y, self._find(y, setting, self._refine(y, noise, pool), rounds)

        def done(state: tuple[Tensor, Pool], index: int) -> Tensor:
            unsure = 1 - (state[1].evidence > SURE).sum(-1) / self.users
            return (unsure <= STALLED[0]) | (unsure >= STALLED[1])

        return iterate_pools(relay, (y, pool), 1 + pursuit.relays, lambda s: s[1], done=done)

    def _find(self, y: Tensor, setting: Setting, pool: Pool, rounds: int) -> Pool:
        """Up to `rounds` more rounds of the search."""
        noise, source = setting.noise, setting.source
        plan = partial(planned, search=self.search, refiner=self.refiner, source=source)

        def step(state: Searching, index: int) -> Searching:
            y, pool = state.y, state.kept.resized(max(*state.sizes, 1))
            rest = self.refiner.interference(y, noise, pool)
            new = self._trial(rest.residual, rest.variance, max(state.needs), source, state.unfound)
            pool = self._refine(y, noise, join_entries(pool, new))
            total = pool.evidence.relu().sum(-1)
            fruitless = (state.fruitless + 1) * (total <= state.best_total + PROGRESS)
            state = Searching(y, pool, state.best_total.maximum(total), fruitless)
            return plan(state) if index + 1 < rounds else state

        if rounds == 0:
            return pool
        none = y.real.new_full((len(y),), -torch.inf)
        return iterate_pools(
            step,
            plan(Searching(y, pool, none, torch.zeros_like(none, dtype=torch.long))),
            rounds,
            lambda state: state.pool,
            done=lambda state, _: [users == 0 for users in state.needs],
            done_at_start=True,
            snapshot=lambda s: self._snapshot("search", setting, self._list(y, noise, s.pool)),
        )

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
        if present is not None or run.denoise is not None:  # a term may be empty
            pool = pool.without((power(run.patterns) + run.pattern_variance).sum(-1) == 0)
        return pool.of(None) if y.ndim == 2 else pool

    def _refine(self, y: Tensor, noise: float, pool: Pool) -> Pool:
        return self.refiner(y, noise, self.refiner(y, noise, pool))

    def _list(self, y: Tensor, noise: float, pool: Pool) -> Listed:
        """List-decode each term, rank all messages by their posterior, and test them."""
        pool = self.refiner(y, noise, pool).plausible(y)
        rest = self.refiner.interference(y, noise, pool)
        wrap, pins = self.amp.decision_wrap, self.search.rival_codewords
        bits, scores = score_messages(self.encoder, pool, rest, wrap, pins)
        order, posterior, odds = rank_messages(bits, scores, self.refiner.unfound(pool.evidence))
        places = valid_first(posterior > 0, 2 * self.users)
        order, chance, odds = take_entries((order, posterior, odds), places)
        messages, least = take_entries(bits.flatten(1, 2), order), self.search.least_posterior

        def offer() -> Candidates:
            term = take_entries((pool.evidence, pool.doubt), order // scores.shape[-1])
            nats = torch.stack([odds, scores.flatten(1).gather(1, order), term[0]], -1)
            statistics = torch.cat([(nats / 10).clamp(-100, 100).asinh(), term[1][..., None]], -1)
            margin = chance.clamp_min(1e-37).log() - math.log(max(least, 1e-38))
            return Candidates(messages, margin, statistics, chance > 0)

        accepted = self.accepted(chance > least, offer)
        listed = accepted & (accepted.cumsum(-1) <= self.users)
        worth = torch.zeros_like(posterior).scatter(1, places, chance * listed).sum(-1)
        # The evidence is a mean over all codewords, so the right one scores far above it.
        suspect = (pool.evidence > SURE) & (scores.amax(-1) < pool.evidence)
        listing = Listing(messages, odds, chance > 0, accepted, worth)
        return Listed(y, listing, pool, suspect, bits[:, :, 0, : self.encoder.index.bits])

    def _cut(self, listing: Listing) -> Lists:
        lists = Lists.empty(
            len(listing.bits), self.users, self.encoder.message_bits, listing.bits.device
        )
        return lists.appended(listing.bits, listing.accepted, listing.odds)

    def _snapshot(self, stage: str, setting: Setting, state: Listed) -> Snapshot:
        (bits, _, valid, accepted, _), present = state.listing, state.pool.present()
        left = power(self.cancelled(state.y, bits, accepted)).mean() / setting.channel_noise
        return Snapshot(
            stage, left, present.sum(), state.heads[present], bits[valid], bits[accepted]
        )


class GenieReceiver(EnhancedReceiver):
    """A baseline, not a receiver: its pool starts as the sent terms, so the search cannot fail."""

    @property
    def parts(self) -> dict[str, str]:
        """It runs no BiG-AMP, so it has no denoiser."""
        return {name: path for name, path in super().parts.items() if name != "denoiser"}

    def decode(self, y: Tensor, n0: float, sent: Tensor | None = None) -> Decoded:
        """Refine and rank from the `sent` bits, [frames, users, message_bits]."""
        if sent is None:
            raise DiffuraError("receiver=genie needs the sent bits, so it runs only in simulation")
        y, noise = self.encoder.to_matrix(y, n0)
        return decoded(in_batches(self._from_sent, y, Setting(noise, self._source()), sent))

    def _from_sent(self, y: Tensor, setting: Setting, sent: Tensor) -> Lists:
        patterns, symbols = self.encoder.factors(sent)
        edges = Edges.strongest(CERTAIN * patterns, patterns.abs(), self.encoder.index.segments)
        pool = self._refine(y, setting.noise, Pool.fresh(edges, CERTAIN * symbols, symbols))
        found = self._list(y, setting.noise, pool)
        if watched():
            report(self._snapshot("refining", setting, found))
        return self._cut(found.listing)
