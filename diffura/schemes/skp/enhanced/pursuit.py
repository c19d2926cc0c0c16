"""The search of a crowded frame: one warm run of segment BP, whose weakest terms are replaced."""

import math
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura.errors import require_bool, require_int, require_real
from diffura.inference.bilinear.bigamp import LLR_SCALE, qpsk_mean
from diffura.inference.bilinear.codewords import Checking, CodewordDecoder, SoftCodeword
from diffura.inference.bilinear.edge_bp import Edges
from diffura.inference.bilinear.pool import SURE, Pool
from diffura.inference.bilinear.proposals import propose
from diffura.inference.bilinear.pursuit_settings import (
    BY_SEGMENTS,
    PursuitSettings,
    TermResponse,
    pursuit_constants,
)
from diffura.inference.bilinear.segment_bp import Heard, Messages, Rows, listen, onsager_term
from diffura.inference.bilinear.terms import Observed, Terms
from diffura.inference.power import power
from diffura.iteration import Iteration
from diffura.iteration.lists import valid_first
from diffura.parameters import Bounded, damp
from diffura.parameters.bounded import as_numbers
from diffura.schemes.skp.basic_decoder import MAX_STEPS
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.enhanced.refiner import CERTAIN

#: What a proposal, and BCJR with the CRC, cost beside one step of one term.
_PROPOSAL_WORK, _CHECKED_WORK = 0.7, 4
_FEW_BIRTHS, _FEW_ROUNDS = 8, 4
_FEWEST_UNFOUND, _GRID = 0.1, 64


class State(NamedTuple):
    """The open frames between two rounds."""

    frames: Observed
    terms: Terms
    most: Tensor  #: [frames]: the most users that any round has decoded
    fruitless: Tensor  #: [frames]: the rounds since that number last grew
    work: Tensor  #: [frames]: done so far, in steps of one term
    noise: float
    source: torch.Generator
    constants: SimpleNamespace
    finished: list[bool]  #: of each frame in the last round
    resting: int = 0  #: the settled terms that every open frame has


class Pursuit(Iteration[State]):
    """Keeps more terms than users. No trial starts afresh, and no decision is final."""

    def __init__(
        self, encoder: SKPEncoder, users: int, wrap: int | None, settings: PursuitSettings
    ) -> None:
        super().__init__()
        self.users, self.references = users, encoder.references
        self.segments = encoder.index.segments
        self.decoder = CodewordDecoder(encoder.index, encoder.code, encoder.crc, wrap)
        given = {name: pair[self.segments > 2] for name, pair in BY_SEGMENTS.items()}
        given |= {name: value for name, value in vars(settings).items() if value is not None}
        key = "receiver.pursuit."
        least_load = require_real(key + "least_load", settings.least_load, 0, 1e6)
        self.crowded = users >= least_load * encoder.index.segment_length
        self.rounds = require_int(key + "rounds", settings.rounds)
        self.patience = require_int(key + "patience", settings.patience)
        self.relays = require_int(key + "relays", settings.relays, 0)
        self.relay_rounds = require_int(key + "relay_rounds", settings.relay_rounds)
        self.steps = require_int(key + "steps", settings.steps, 1, MAX_STEPS)
        self.revisit = require_int(key + "revisit", settings.revisit)
        self.exact_rows = require_bool(key + "exact_rows", given["exact_rows"])
        self.given = given
        for name, part in pursuit_constants(given, key).items():
            self.add_module(name, part)
        adaptive = require_bool(key + "adaptive", settings.adaptive)
        self.response = TermResponse() if adaptive else None
        self.requires_grad_(self.crowded)  # with fewer users it never runs

    def constants(self) -> SimpleNamespace:
        """Their values now, as numbers by name: only jitter finds a gradient in this search."""
        parts = {name: part for name, part in self.named_children() if isinstance(part, Bounded)}
        numbers = as_numbers(parts, self.given)
        return SimpleNamespace(**numbers | {"births": math.ceil(numbers["births"] * self.users)})

    def start(self, y: Tensor, noise: float, pool: Pool, source: torch.Generator) -> State:
        """Y [frames, rows, length] in segments, and the pool as terms."""
        pool, by_segment = pool.resized(self.users), y.unflatten(1, (self.segments, -1))
        coded = by_segment[..., self.references :].contiguous()
        reference = by_segment[..., : self.references].mean(-1)[:, :, None] * (0.5**0.5 * (1 - 1j))
        pattern = pool.patterns(y.shape[1]).unflatten(-1, (self.segments, -1)).transpose(1, 2)
        llr = pool.symbol_llr[:, None, :, self.references :].expand(-1, self.segments, -1, -1)
        terms = Terms.new(pattern, llr / self.segments, pool.evidence[:, None, :, None])
        # Only a sure term has sent anything yet.
        sure, symbols = terms.evidence > SURE, pool.symbols[:, None, :, self.references :]
        terms = terms._replace(
            mean=pattern * sure,
            weight=pattern.abs() * sure,
            symbols=symbols.where(sure, terms.symbols),
            spin=terms.spin + sure,
        )
        unfound = (self.users - sure.sum(-2, keepdim=True)).clamp_min(1).to(y.real)
        frames = Observed(coded, reference, torch.zeros_like(coded), unfound)
        zeros = torch.zeros(len(y), dtype=torch.long, device=y.device)
        return State(
            frames, terms, zeros, zeros, zeros.to(y.real), noise, source, self.constants(), []
        )

    def result(self, state: State) -> Pool:
        """The terms that are likely present, and always the best one."""
        frames, terms = state.frames, state.terms.best(self.users + state.constants.births)
        patterns, known = terms.flat_patterns(), complex(CERTAIN, CERTAIN)
        llr = terms.posterior[:, 0]
        llr = torch.cat([torch.full_like(llr[..., :1], known).tile(self.references), llr], -1)
        edges = Edges.strongest(CERTAIN * patterns, patterns.abs(), self.segments)
        unlikely = (terms.evidence + frames.unfound.log())[:, 0, 1:, 0] < 0
        return Pool.fresh(edges, llr, qpsk_mean(llr)).without(pad(unlikely, (1, 0)))

    def forward(self, state: State, index: int) -> State:
        """One round: replace the weakest terms by proposals, and take the steps."""
        frames, terms, most, fruitless, work, noise, source, c, _, resting = state
        resting *= index % self.revisit > 0
        calm = (1 - c.settled_doubt, c.settled_evidence)
        order = valid_first(terms.decoded(*calm))
        settled, users = terms.select(order[:, :resting]), self.users - resting
        rest, terms = frames.without(settled), terms.select(order[:, resting:]).best(users)
        births = min(c.births, users // 3 + _FEW_BIRTHS)
        terms, code = self._renewed(rest, state, terms, users, births), None
        luck = torch.randn(terms.evidence.shape[2:], generator=source, device="cpu")
        lucky = SimpleNamespace(**vars(c))
        lucky.optimism = c.optimism + c.jitter * luck.to(terms.evidence)
        work = work + _PROPOSAL_WORK * (users + c.proposals * births)
        stage = [most / self.users, (fruitless / _FEW_ROUNDS).clamp_max(1)]
        for step in range(self.steps):
            lucky.stage = [torch.full_like(stage[0], (step + 0.5) / self.steps), *stage]
            rest, terms, soft = self.step(rest, noise, terms, code, users, lucky)
            code, work = soft.code, work + users + births + _CHECKED_WORK * soft.checked
        frames = frames._replace(onsager=rest.onsager, unfound=rest.unfound)
        terms = settled.joined(terms)

        decoded, quiet = (
            terms.decoded(1 - c.clear_doubt, SURE).sum(-1),
            terms.decoded(*calm).sum(-1),
        )
        fruitless, most = (fruitless + 1) * (decoded <= most), most.maximum(decoded)
        going = fruitless < (self.users - most).clamp_max(self.patience)
        fewest = quiet.where(going, self.users).amin(0, keepdim=True).clamp_max(self.users - 1)
        *finished, resting = torch.cat([~going, fewest]).tolist()  # the round's one wait
        return State(frames, terms, most, fruitless, work, noise, source, c, finished, resting)

    def done(self, state: State, index: int) -> list[bool]:
        """The frames that have run out of patience, or of users to find."""
        return state.finished

    def _renewed(
        self, frames: Observed, state: State, old: Terms, users: int, births: int
    ) -> Terms:
        """With new terms, at most one for each unfound user and two more, and without repeats."""
        c, sent, load = state.constants, Messages(*old[:3]), self._load(old, users)
        rows = Rows.left(frames.coded + frames.onsager, state.noise, sent, load, c.least_spread)
        pattern, field = propose(rows, round(c.proposals * births), state.source)
        new = Terms.new(pattern, LLR_SCALE * field, torch.zeros_like(field.real[:, :1, :, :1]))
        terms = old.joined(new)
        stays = ~terms.repeats(c.same_user) & terms.evidence[:, 0, :, 0].isfinite()
        born = pad(stays[:, old.evidence.shape[2] :], (old.evidence.shape[2], 0)).cumsum(-1)
        unsure = users - (old.evidence > SURE).flatten(1).sum(-1, keepdim=True)
        stays &= born <= (unsure + 2).clamp_max(births)
        order = valid_first(stays, users + births)
        terms, stays = terms.select(order), stays.gather(-1, order)[:, None, :, None]
        return terms._replace(
            mean=terms.mean * stays,
            weight=terms.weight * stays,
            evidence=terms.evidence.where(stays, -torch.inf),
        )

    def step(
        self,
        frames: Observed,
        noise: float,
        terms: Terms,
        code: Tensor | None,
        users: int,
        c: SimpleNamespace,
    ) -> tuple[Observed, Terms, SoftCodeword]:
        """One step of all terms, with the constants `c`. Without `code`, terms may turn."""
        sent, load = Messages(*terms[:3]), self._load(terms, users)
        rows = Rows.left(frames.coded + frames.onsager, noise, sent, load, c.least_spread)
        damping = c.damping  # of what belongs to no term
        if self.response is not None:
            c = self.response.adapted(c, terms, rows, torch.stack(c.stage, -1).to(load))
        bonus, tempers = c.loyalty * power(terms.pattern), (c.pattern_temperature, c.symbol_gain)
        heard = listen(rows, sent, bonus, *tempers, self.exact_rows, c.symbol_onsager)
        variance = noise / self.references + load + c.reference_floor
        references = self._references(frames, variance, terms, heard)
        least = (-2 - c.optimism - frames.unfound.log()).where(terms.evidence.isfinite(), torch.inf)
        checking = Checking(c.least_entropy, c.most_entropy, c.checked_share, c.digit_doubt)
        soft = self.decoder(heard, references, code, terms.crc, least, checking)
        evidence = soft.evidence.where(terms.evidence.isfinite(), -torch.inf)
        unfound, presence = self._presence(evidence + c.optimism, users, c.presence_temperature)

        llr, pattern = heard.llr * soft.turn, heard.pattern * soft.turn.conj()
        posterior = llr.sum(1, keepdim=True) + c.code_gain * soft.llr
        spins = torch.view_as_complex(self.decoder.turns).conj()
        spin = ((soft.by_turn - soft.references).softmax(-1) * spins).sum(-1, keepdim=True)
        terms = Terms(
            damp(terms.mean * soft.turn.conj(), presence * pattern, c.damping),
            damp(terms.weight, presence * heard.activity, c.damping),
            damp(terms.symbols * soft.turn, qpsk_mean(posterior - llr), c.symbol_damping),
            damp(terms.spin * soft.turn, spin, c.symbol_damping),
            pattern,
            posterior,
            soft.crc,
            evidence,
        )
        onsager = damp(frames.onsager, onsager_term(rows, heard, presence, c.row_onsager), damping)
        return frames._replace(onsager=onsager, unfound=unfound), terms, soft

    def _load(self, terms: Terms, users: int) -> Tensor:
        """The users that a row expects outside the terms."""
        found = terms.weight.sum((1, 2, 3), keepdim=True) / self.segments
        return (users - found).clamp_min(1) / terms.weight.shape[-1]

    def _references(self, frames: Observed, variance: Tensor, terms: Terms, heard: Heard) -> Tensor:
        """Each segment's log-likelihood of each turn.

        All users send the same references, so their interference does not average out over them:
        the references are one sample, with less noise.
        """
        sent = terms.mean * terms.spin
        own = terms.weight - power(sent)
        precision = 1 / (variance + own.sum(-2, keepdim=True) - own)
        cavity = frames.reference - sent.sum(-2, keepdim=True) + sent
        field = 2 * (heard.pattern.conj() * cavity * precision).sum(-1, keepdim=True)
        cost = (power(heard.pattern) * precision).sum(-1, keepdim=True)
        return (field * torch.view_as_complex(self.decoder.turns)).real - cost

    def _presence(
        self, evidence: Tensor, users: int, temperature: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The number of unfound users for which all chances sum to `users`, and those chances."""
        ends = math.log(_FEWEST_UNFOUND), math.log(users)
        grid = torch.linspace(*ends, _GRID, device=evidence.device, dtype=evidence.dtype)
        chances = ((evidence + grid) / temperature).sigmoid()
        surplus = grid.exp() + chances.sum(-2, keepdim=True) - users
        best = surplus.abs().argmin(-1, keepdim=True)
        return grid[best].exp(), chances.take_along_dim(best, -1)
