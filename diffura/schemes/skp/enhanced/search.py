"""The search by trials of BiG-AMP: its settings, and which terms and frames a round takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_int, require_real
from diffura.inference.bilinear.pool import SURE, Pool
from diffura.iteration import iterate
from diffura.schemes.link import MAX_USERS
from diffura.schemes.skp.basic_decoder import NOISE_FLOOR, BiGAMPSettings
from diffura.schemes.skp.enhanced.ranking import PINS
from diffura.schemes.skp.enhanced.refiner import Refiner

#: A term with less evidence than this leaves the pool.
HOPELESS = -8.0
#: The patience grows by its own size for each this many missing users: many clear slowly.
PATIENCE_USERS = 32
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
    rival_codewords: int = PINS  #: that list decoding tries for each term, beside the likeliest

    def check(self) -> None:
        """Refuse a setting that is out of its range."""
        require_int("receiver.search.rounds", self.rounds)
        require_int("receiver.search.patience", self.patience)
        require_int("receiver.search.spare_terms", self.spare_terms, 0, MAX_USERS)
        require_real("receiver.search.turnover", self.turnover, 0)
        require_real("receiver.search.least_posterior", self.least_posterior, 0, 1)
        require_int("receiver.search.audits", self.audits, 0)
        require_int("receiver.search.rival_codewords", self.rival_codewords, 1, 63)


@dataclass(frozen=True)
class Setting:
    """What all frames of a batch share."""

    channel_noise: float
    source: torch.Generator

    @property
    def noise(self) -> float:
        """The variance that the receiver assumes."""
        return max(self.channel_noise, NOISE_FLOOR)


class Searching(NamedTuple):
    """The open frames between two rounds. `planned` fills in the last four."""

    y: Tensor
    pool: Pool
    best_total: Tensor  #: [frames]: the most evidence that the pool has had
    fruitless: Tensor  #: [frames]: the rounds since that last grew
    kept: Any = None  #: the pool without the terms that the next round drops
    unfound: Any = None  #: int64 [frames]: the users outside it
    sizes: Any = None  #: a list of how many terms each frame keeps, with 0 if it has finished
    needs: Any = None  #: the same for `unfound`


def planned(
    state: Searching, search: Search, refiner: Refiner, source: torch.Generator
) -> Searching:
    """Drop weak terms at random, and see which frames go on. This is the round's one wait."""
    pool = state.pool
    unsure = refiner.users - (pool.evidence > SURE).sum(-1)
    going = (unsure > 0) & (state.fruitless < search.patience * (1 + unsure / PATIENCE_USERS))
    luck = torch.rand(pool.doubt.shape[1:], generator=source, device="cpu").to(pool.doubt)
    kept = pool.without(pool.evidence <= HOPELESS + search.turnover * luck * pool.doubt)
    unfound = refiner.unfound(kept.evidence)[:, 0].round().long()
    sizes, needs = (going * torch.stack([kept.present().sum(-1), unfound])).tolist()
    return state._replace(kept=kept, unfound=unfound, sizes=sizes, needs=needs)


def iterate_pools(step: Any, state: Any, steps: int, result: Any, **options: Any) -> Pool:
    """`iterate`, where each frame's `result` is a pool. What pads a short pool holds no term."""

    def marked(state: Any) -> tuple[Pool, Tensor]:
        return (pool := result(state)), pool.present()

    pool, present = iterate(step, state, steps, result=marked, **options)
    return pool.without(~present)
