"""The search of a crowded frame: one warm run of segment BP, whose weakest terms are replaced."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from diffura.errors import require_bool, require_int, require_real
from diffura.inference.bilinear.bigamp import LLR_SCALE, qpsk_mean
from diffura.inference.bilinear.edge_bp import Edges
from diffura.inference.bilinear.proposals import propose
from diffura.inference.bilinear.segment_bp import Heard, Messages, Rows, echo, listen
from diffura.inference.power import power
from diffura.parameters import damp
from diffura.schemes.skp.basic_decoder import MAX_STEPS
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.pool import SURE, Pool, done_and_open, in_order
from diffura.schemes.skp.refiner import CERTAIN
from diffura.schemes.skp.terms import Frames, Terms
from diffura.schemes.skp.words import WordDecoder

#: A term counts as decoded once the mean power of its symbols, and its evidence, are above these.
CLEAR = (0.85, SURE)
#: Above these it rests: it is subtracted as it is, and takes part in one round of `_REST`.
SETTLED = (0.98, 2 * SURE)
_REST = 12
_PROPOSALS = 4  # for each new term: most repeat a term or each other
_FEW_BIRTHS = 8
_REFERENCE_FLOOR = 0.05  # added to the variance of the references' mean
_FEWEST_UNFOUND, _GRID = 0.1, 64


@dataclass(frozen=True)
class PursuitSettings:
    """How long to pursue, and the hand-set constants. None takes that of `BY_SEGMENTS`."""

    least_load: float = 1.5  #: users a row; a frame with fewer needs no pursuit
    rounds: int = 400  #: the most
    patience: int = 50  #: the most rounds in a row that decode no more users
    relays: int = 16  #: the most times that a stalled frame returns from the trials
    relay_rounds: int = 30  #: the most rounds each time
    steps: int = 4  #: of segment BP in a round
    births: float = 0.3  #: the most new terms in a round, over the users
    damping: float = 0.5  #: of the patterns
    symbol_damping: float = 0.8
    code_gain: float = 1.4  #: of the code's LLRs
    jitter: float = 3.0  #: the spread of each term's optimism, drawn anew in each round
    presence_temperature: float = 1.2  #: divides a term's log-odds
    optimism: float | None = None  #: added to them before that
    pattern_temperature: float | None = None  #: divides the digits' scores
    loyalty: float | None = None  #: the lead that another row needs over a term's present one
    symbol_gain: float | None = None  #: of the rows' LLRs of the symbols
    exact_rows: bool | None = None  #: detect each row's users jointly, not as Gaussian noise


#: For up to two segments, where a soft digit melts into all rows; and for more, where the other
#: segments can move a digit.
BY_SEGMENTS = {
    "optimism": (4.0, 2.0),
    "pattern_temperature": (0.05, 0.6),
    "loyalty": (6.0, 0.0),
    "symbol_gain": (1.0, 1.12),
    "exact_rows": (True, False),
}


class Pursuit(nn.Module):
    """Keeps more terms than users. No trial starts afresh, and no decision is final."""

    def __init__(
        self, encoder: SKPEncoder, users: int, wrap: int | None, settings: PursuitSettings
    ) -> None:
        super().__init__()
        self.users, self.references, self.segments = (
            users,
            encoder.references,
            encoder.index.segments,
        )
        self.words = WordDecoder(encoder, wrap)
        preset = {name: pair[self.segments > 2] for name, pair in BY_SEGMENTS.items()}
        given = preset | {
            name: value for name, value in vars(settings).items() if value is not None
        }
        key = "receiver.pursuit."

        def real(name: str, low: float, high: float) -> float:
            return require_real(key + name, given.get(name), low, high)

        self.crowded = users >= real("least_load", 0, 1e6) * encoder.index.segment_length
        self.rounds = require_int(key + "rounds", settings.rounds)
        self.patience = require_int(key + "patience", settings.patience)
        self.relays = require_int(key + "relays", settings.relays, 0)
        self.relay_rounds = require_int(key + "relay_rounds", settings.relay_rounds)
        self.steps = require_int(key + "steps", settings.steps, 1, MAX_STEPS)
        self.births = math.ceil(real("births", 0.01, 2) * users)
        self.damping, self.symbol_damping = (
            real("damping", 0.01, 1),
            real("symbol_damping", 0.01, 1),
        )
        self.presence_temperature = real("presence_temperature", 0.05, 20)
        self.pattern_temperature = real("pattern_temperature", 0.05, 20)
        self.optimism, self.loyalty = real("optimism", -50, 50), real("loyalty", 0, 100)
        self.symbol_gain, self.code_gain = (
            real("symbol_gain", 0.05, 10),
            real("code_gain", 0.05, 10),
        )
        self.jitter = real("jitter", 0, 50)
        self.exact_rows = require_bool(key + "exact_rows", given["exact_rows"])

    def forward(
        self, y: Tensor, noise: float, pool: Pool, source: torch.Generator, relay: bool = False
    ) -> Pool:
        """From the `pool` on, in rounds on the frames still open, with one wait a round."""
        frames, terms = self.start(y, pool)
        indices = torch.arange(len(y), device=y.device)
        most, fruitless = torch.zeros_like(indices), torch.zeros_like(indices)
        finished: list[tuple[Tensor, Pool]] = []
        resting = 0
        for number in range(self.relay_rounds if relay else self.rounds):
            frames, terms = self.round(frames, noise, terms, source, resting * (number % _REST > 0))
            decoded, settled = (terms.decoded(*least).sum(-1) for least in (CLEAR, SETTLED))
            fruitless, most = (fruitless + 1) * (decoded <= most), most.maximum(decoded)
            going = fruitless < (self.users - most).clamp_max(self.patience)
            fewest = settled.where(going, self.users).amin().clamp_max(self.users - 1)
            left, resting = torch.stack([going.sum(), fewest]).tolist()
            if left == 0:
                break
            if left < len(going):
                done, stay = done_and_open(going, left)
                finished.append((indices[done], self.pool(frames, terms).of(done)))
                frames, terms = Frames(*(p[stay] for p in frames)), Terms(*(p[stay] for p in terms))
                indices, most, fruitless = indices[stay], most[stay], fruitless[stay]
        return in_order([*finished, (indices, self.pool(frames, terms))])

    def start(self, y: Tensor, pool: Pool) -> tuple[Frames, Terms]:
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
        return Frames(coded, reference, torch.zeros_like(coded), unfound), terms

    def pool(self, frames: Frames, terms: Terms) -> Pool:
        """The terms that are likely present, and always the best one."""
        terms = terms.best(self.users + self.births)
        patterns, known = terms.flat_patterns(), complex(CERTAIN, CERTAIN)
        llr = terms.posterior[:, 0]
        llr = torch.cat([torch.full_like(llr[..., :1], known).tile(self.references), llr], -1)
        edges = Edges.strongest(CERTAIN * patterns, patterns.abs(), self.segments)
        unlikely = (terms.evidence + frames.unfound.log())[:, 0, 1:, 0] < 0
        return Pool.fresh(edges, llr, qpsk_mean(llr)).without(pad(unlikely, (1, 0)))

    def round(
        self, frames: Frames, noise: float, terms: Terms, source: torch.Generator, resting: int = 0
    ) -> tuple[Frames, Terms]:
        """Replace the weakest terms by proposals, and take the steps. `resting` terms sit out."""
        order = terms.decoded(*SETTLED).to(torch.uint8).argsort(descending=True, stable=True)
        settled, users = terms.take(order[:, :resting]), self.users - resting
        rest, terms = frames.without(settled), terms.take(order[:, resting:]).best(users)
        terms, code = self._renewed(rest, noise, terms, users, source), None
        luck = torch.randn(terms.evidence.shape[2:], generator=source, device="cpu")
        optimism = self.optimism + self.jitter * luck.to(terms.evidence)
        for _ in range(self.steps):
            rest, terms, code = self.step(rest, noise, terms, code, users, optimism)
        return frames._replace(echo=rest.echo, unfound=rest.unfound), settled.joined(terms)

    def _renewed(
        self, frames: Frames, noise: float, old: Terms, users: int, source: torch.Generator
    ) -> Terms:
        """With new terms, at most one for each unfound user and two more, and without repeats."""
        births, load = min(self.births, users // 3 + _FEW_BIRTHS), self._load(old, users)
        rows = Rows.left(frames.coded + frames.echo, noise, Messages(*old[:3]), load)
        pattern, field = propose(rows, _PROPOSALS * births, source)
        new = Terms.new(pattern, LLR_SCALE * field, torch.zeros_like(field.real[:, :1, :, :1]))
        terms = old.joined(new)
        stays = ~terms.repeats() & terms.evidence[:, 0, :, 0].isfinite()
        born = pad(stays[:, old.evidence.shape[2] :], (old.evidence.shape[2], 0)).cumsum(-1)
        unsure = users - (old.evidence > SURE).flatten(1).sum(-1, keepdim=True)
        stays &= born <= (unsure + 2).clamp_max(births)
        order = (~stays).to(torch.uint8).argsort(stable=True)[:, : users + births]
        terms, stays = terms.take(order), stays.gather(-1, order)[:, None, :, None]
        return terms._replace(
            mean=terms.mean * stays,
            weight=terms.weight * stays,
            evidence=terms.evidence.where(stays, -torch.inf),
        )

    def step(
        self,
        frames: Frames,
        noise: float,
        terms: Terms,
        code: Tensor | None,
        users: int,
        optimism: Tensor,
    ) -> tuple[Frames, Terms, Tensor]:
        """One step of all terms at once. `code` is `Word.code`; without it a term may turn."""
        sent, load = Messages(*terms[:3]), self._load(terms, users)
        rows = Rows.left(frames.coded + frames.echo, noise, sent, load)
        bonus = self.loyalty * power(terms.pattern)
        heard = listen(
            rows, sent, bonus, self.pattern_temperature, self.symbol_gain, self.exact_rows
        )
        references = self._references(frames, noise / self.references + load, terms, heard)
        least = (-2 - optimism - frames.unfound.log()).where(terms.evidence.isfinite(), torch.inf)
        word = self.words(heard, references, code, terms.crc, least)
        evidence = word.evidence.where(terms.evidence.isfinite(), -torch.inf)
        unfound, presence = self._presence(evidence + optimism, users)

        llr, pattern = heard.llr * word.turn, heard.pattern * word.turn.conj()
        posterior = llr.sum(1, keepdim=True) + self.code_gain * word.llr
        spins = torch.view_as_complex(self.words.turns).conj()
        spin = ((word.by_turn - word.references).softmax(-1) * spins).sum(-1, keepdim=True)
        terms = Terms(
            damp(terms.mean * word.turn.conj(), presence * pattern, self.damping),
            damp(terms.weight, presence * heard.activity, self.damping),
            damp(terms.symbols * word.turn, qpsk_mean(posterior - llr), self.symbol_damping),
            damp(terms.spin * word.turn, spin, self.symbol_damping),
            pattern,
            posterior,
            word.crc,
            evidence,
        )
        echoed = damp(frames.echo, echo(rows, heard, presence), self.damping)
        return frames._replace(echo=echoed, unfound=unfound), terms, word.code

    def _load(self, terms: Terms, users: int) -> Tensor:
        """The users that a row expects outside the terms."""
        found = terms.weight.sum((1, 2, 3), keepdim=True) / self.segments
        return (users - found).clamp_min(1) / terms.weight.shape[-1]

    def _references(self, frames: Frames, variance: Tensor, terms: Terms, heard: Heard) -> Tensor:
        """Each segment's log-likelihood of each turn.

        All users send the same references, so their interference does not average out over them:
        the references are one sample, with less noise.
        """
        sent = terms.mean * terms.spin
        own = terms.weight - power(sent)
        precision = 1 / (variance + _REFERENCE_FLOOR + own.sum(-2, keepdim=True) - own)
        cavity = frames.reference - sent.sum(-2, keepdim=True) + sent
        field = 2 * (heard.pattern.conj() * cavity * precision).sum(-1, keepdim=True)
        cost = (power(heard.pattern) * precision).sum(-1, keepdim=True)
        return (field * torch.view_as_complex(self.words.turns)).real - cost

    def _presence(self, evidence: Tensor, users: int) -> tuple[Tensor, Tensor]:
        """The number of unfound users for which all chances sum to `users`, and those chances."""
        ends = math.log(_FEWEST_UNFOUND), math.log(users)
        grid = torch.linspace(*ends, _GRID, device=evidence.device, dtype=evidence.dtype)
        chances = ((evidence + grid) / self.presence_temperature).sigmoid()
        surplus = grid.exp() + chances.sum(-2, keepdim=True) - users
        best = surplus.abs().argmin(-1, keepdim=True)
        return grid[best].exp(), chances.take_along_dim(best, -1)
