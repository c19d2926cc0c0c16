"""The basic decoding module of Fig. 2: BiG-AMP with feedback from the two component codes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from diffura.bits import int_to_bits
from diffura.codes.index_modulation import qpsk
from diffura.errors import require, require_bool, require_int, require_memory, require_real
from diffura.inference.bilinear.bigamp import STATISTICS, BiGAMP, StepConstants
from diffura.inference.bilinear.pattern_denoiser import PatternDenoiser, as_denoise
from diffura.kernels import use_kernels
from diffura.kernels.switch import is_stock
from diffura.parameters import Bounded, Damping, Positive, Response
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.schedule import SHORT

if TYPE_CHECKING:
    from diffura.inference.fused.bigamp_kernel import FusedBiGAMP

Run: TypeAlias = "BiGAMP | FusedBiGAMP"
PerStep: TypeAlias = float | Sequence[float]
MAX_STEPS = 100_000
#: Gradients are cut between stages of this many steps. The search is chaotic, and the gradient of
#: a longer stretch is mostly noise.
STAGE_STEPS = 10
#: BiG-AMP is told of at least this much noise, relative to one user's symbol. With less it trusts
#: its random start and gets stuck.
NOISE_FLOOR = 0.5
#: With more rows in a segment than this for each symbol of x, a faint start spreads over the rows
#: and dies out. So the start of X grows with their number, and the noise floor falls.
SPARSE = 4


@dataclass(frozen=True)
class BiGAMPSettings:
    """The constants of `StepConstants`, each a number or one a step, and the feedback schedule."""

    none_keyed_as: ClassVar = {"damping": SHORT.damping}

    damping: PerStep | None = None  #: None is 0.3, but see `schedule.py` for `SKPReceiver`
    estimate_damping: PerStep = 0.6
    noise_scale: PerStep = 1.0
    output_gain: PerStep = 1.0
    symbol_gain: PerStep = 1.0
    pattern_gain: PerStep = 1.0
    symbol_temperature: PerStep = 1.0
    pattern_temperature: PerStep = 1.0
    prior_gain: PerStep = 1.0
    start_scale: float = 0.1  #: of the random draws from the priors that a trial starts from
    feedback_start: float = 0.2  #: the share of the steps that run before the first BCJR
    feedback_every: int = 5
    wrap: int | None = 32  #: steps round the circle in BCJR's feedback; None is exact, and slow
    adaptive: bool = False  #: a learned response scales the constants by the state of the run


class Beliefs(NamedTuple):
    """What is known of each term after (10) has fixed its phase."""

    digit_scores: Tensor  #: [..., terms, segments, radix]: log-likelihoods of the pattern's digits
    information: Tensor  #: [..., terms, code.length]: posterior LLRs of b^(x) and the CRC

    def entropy(self) -> Tensor:
        """H_j of (15) in bits, [..., terms]."""
        return self.entropies().sum(-1)

    def entropies(self) -> Tensor:
        """Those of the pattern (13) and of the coded bits (14), [..., terms, 2]."""
        digits = self.digit_scores.log_softmax(-1)
        bits = nn.functional.logsigmoid(torch.stack([self.information, -self.information], -1))
        nats = [(each.exp() * each).sum((-2, -1)) for each in (digits, bits)]
        return torch.stack(nats, -1) * -1.4426950408889634


def resolve_phase(llr: Tensor, references: int) -> Tensor:
    """The turn of (10), a power of i [..., 1], for the symbols' complex LLRs [..., length]."""
    total = torch.view_as_real(llr.detach()[..., :references].sum(-1, keepdim=True))
    return torch.view_as_complex(torch.full_like(total, 0.5).copysign(total)).conj() * (1 + 1j)


class BasicDecoder(nn.Module):
    """`steps` steps of BiG-AMP from a random start. Its constants are learnable, one a step."""

    def __init__(self, encoder: SKPEncoder, steps: int, settings: BiGAMPSettings) -> None:
        super().__init__()
        self.index, self.code, self.references = encoder.index, encoder.code, encoder.references
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        if settings.damping is None:
            settings = replace(settings, damping=SHORT.damping)
        for name in StepConstants._fields:
            key, value = f"receiver.amp.{name}", getattr(settings, name)
            if name.endswith("damping"):
                self.add_module(name, Damping(key, value, steps))
            elif name.endswith("gain"):
                self.add_module(name, Bounded(key, value, 0.0, 10.0, steps))
            else:
                self.add_module(name, Positive(key, value, steps, 0.05, 20.0))
        self.denoiser: nn.Module | None = PatternDenoiser(encoder.index.segments)
        adaptive = require_bool("receiver.amp.adaptive", settings.adaptive)
        self.response = Response(STATISTICS, len(StepConstants._fields), 0) if adaptive else None
        self.start_scale = require_real("receiver.amp.start_scale", settings.start_scale, 1e-3, 1)
        sparsity = max(encoder.index.segment_length / (SPARSE * encoder.length), 1)
        self.symbol_scale = min(self.start_scale * sparsity, 1)
        self.noise_floor, self.revision = NOISE_FLOOR / sparsity**0.5, int(sparsity > 1)
        share = require_real("receiver.amp.feedback_start", settings.feedback_start, 0, 1)
        every = require_int("receiver.amp.feedback_every", settings.feedback_every)
        self.feedback_steps = range(round(share * steps), steps - 1, every)
        self.wrap = settings.wrap
        if self.wrap is not None:
            require_int("receiver.amp.wrap", self.wrap, 0, MAX_STEPS)
        # A short wrap errs at the codeword's ends alike in every trial, which defeats T_thr.
        self.decision_wrap = None if self.wrap is None else max(self.wrap, self.code.length)

    def start(
        self,
        y: Tensor,
        noise: Tensor | float,
        terms: int,
        source: torch.Generator,
        present: Tensor | None = None,
    ) -> Run:
        """A run on each Y [..., rows, length], from `terms` random draws of the priors.

        `present`, bool [..., terms], masks the terms of a Y that needs fewer.
        """
        if torch.is_grad_enabled():
            a_step = 100 * (terms * sum(y.shape[-2:]) + y.shape[-2:].numel())
            a_bcjr = 16 * terms * (self.code.length + (self.wrap or 0)) * self.code.states
            size = y.shape[:-2].numel() * (self.steps * a_step + len(self.feedback_steps) * a_bcjr)
            require_memory(f"a gradient of {self.steps} steps", size, y.device)
        shape = (*y.shape[:-2], terms)
        if y.ndim > 2 and not torch.is_grad_enabled():  # a frame's place in a batch must not matter
            shape = (1, *shape[1:])
        digits, labels = (
            torch.randint(high, (*shape, size), generator=source, device="cpu").to(y.device)
            for high, size in ((self.index.radix, self.index.segments), (4, y.shape[-1]))
        )
        patterns = self.start_scale * self.index.modulate(digits).to(y)
        symbols = self.symbol_scale * qpsk(int_to_bits(labels, 2)).to(y)
        patterns, symbols = (each.expand(*y.shape[:-2], -1, -1) for each in (patterns, symbols))
        noise = (torch.zeros_like(y.real) + noise).clamp_min(self.noise_floor)
        constants = torch.stack([self._schedule(name) for name in StepConstants._fields], -1)
        problem = y, noise, patterns, symbols, self.index.segments, constants
        denoise = as_denoise(self.denoiser, self.index.segments)
        if use_kernels(y, self.response) and y.ndim == 2 and present is None:
            from diffura.inference.fused.bigamp_kernel import FusedBiGAMP

            return FusedBiGAMP(*problem, self.response, denoise)
        return BiGAMP(*problem, present, self.response, denoise)

    def _schedule(self, name: str) -> Tensor:
        """One constant's values, [steps]."""
        part = getattr(self, name)
        if is_stock(part):
            values = part.value()
            return values if values.ndim else values.expand(self.steps)
        return torch.stack([part(step) for step in range(self.steps)])

    def step(self, run: Run, step: int) -> None:
        """One step of Fig. 2. The A-matrix submodule (12) is BiG-AMP's `denoiser`."""
        run.factorise(step)
        due = step in self.feedback_steps
        run.update_symbols(self.symbol_prior(run.symbol_llr) if due else None)

    def stages(self, run: Run) -> Iterator[Run]:
        """Take a started run through its steps, pausing every `STAGE_STEPS` from the end."""
        for step in range(self.steps):
            if (self.steps - step) % STAGE_STEPS == 0 and isinstance(run, BiGAMP):
                run.detach()
            self.step(run, step)
            if (self.steps - 1 - step) % STAGE_STEPS == 0:
                yield run

    def forward(
        self,
        y: Tensor,
        noise: Tensor | float,
        terms: int,
        source: torch.Generator,
        present: Tensor | None = None,
    ) -> Run:
        """One whole trial on each Y, with the arguments of `start`."""
        *_, run = self.stages(self.start(y, noise, terms, source, present))
        if run.denoise is not None:
            name = type(self.denoiser).__name__
            require(run.patterns.isfinite().all(), f"the denoiser {name} returned NaN or infinity")
        return run

    def symbol_prior(self, llr: Tensor) -> Tensor:
        """The X-matrix submodule: complex LLRs [..., length] -> the extrinsic ones."""
        if llr.ndim == 2 and self.wrap is not None and use_kernels(llr, self.code):
            from diffura.schemes.skp.feedback_kernel import symbol_prior

            return symbol_prior(llr, self.references, self.code, self.wrap)
        turn = resolve_phase(llr, self.references)
        reference = llr[..., : self.references]
        others = reference.sum(-1, keepdim=True) - reference  # (11)
        coded = torch.view_as_real(llr[..., self.references :] * turn)
        extrinsic = torch.view_as_complex(self.code.decode(coded, self.wrap).extrinsic)
        return torch.cat([others, extrinsic * turn.conj()], -1)

    def beliefs(self, run: Run) -> Beliefs:
        """The soft decisions on a run's terms."""
        llr = run.symbol_llr
        turn = resolve_phase(llr, self.references)
        coded = torch.view_as_real(llr[..., self.references :] * turn)
        return Beliefs(
            self.index.digit_scores(run.pattern_llr * turn.conj(), run.pattern_cost),  # (12)
            self.code.decode(coded, self.decision_wrap).information,
        )
