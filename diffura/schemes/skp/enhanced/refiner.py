"""Edge BP on a pool of candidates, with the convolutional code in the loop."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor, nn

from diffura.errors import require_int
from diffura.inference.bilinear.bigamp import qpsk_log_partition, qpsk_mean
from diffura.inference.bilinear.edge_bp import BilinearBP, Interference
from diffura.inference.bilinear.pool import Pool
from diffura.kernels import use_kernels
from diffura.parameters import Bounded, Damping, Positive
from diffura.schemes.skp.basic_decoder import MAX_STEPS, PerStep
from diffura.schemes.skp.encoder import SKPEncoder

if TYPE_CHECKING:
    from diffura.inference.fused.bilinear_bp_kernel import FusedBilinearBP

Run: TypeAlias = "BilinearBP | FusedBilinearBP"
CERTAIN = 60.0  #: the LLR of a known bit
_CLEAR_PHASE = 10.0  # references with larger LLRs than this leave no doubt of the phase


@dataclass(frozen=True)
class RefinerSettings:
    """The steps of one pass, and the learnable constants: each a number, or one a step."""

    steps: int = 4
    damping: PerStep = 0.7
    code_gain: PerStep = 0.6  #: of the code's LLRs, which repeat each row's own message
    temperature: PerStep = 1.0  #: divides the rows' log-likelihoods
    doubt_penalty: PerStep = 1.5  #: evidence taken off for each row that may hold unfound users


class Refiner(nn.Module):
    """Re-estimates every term given all the others, and weighs the evidence for it."""

    turns: Tensor

    def __init__(
        self, encoder: SKPEncoder, users: int, wrap: int | None, settings: RefinerSettings
    ) -> None:
        super().__init__()
        self.code, self.references, self.wrap = encoder.code, encoder.references, wrap
        self.segments, self.rows, self.users = encoder.index.segments, encoder.rows, users
        turns = torch.tensor([[1.0, 0], [0, 1], [-1, 0], [0, -1]], device="cpu")  # the powers of i
        self.register_buffer("turns", turns, persistent=False)
        key = "receiver.refiner"
        self.steps = steps = require_int(f"{key}.steps", settings.steps, 1, MAX_STEPS)
        self.damping = Damping(f"{key}.damping", settings.damping, steps)
        self.code_gain = Bounded(f"{key}.code_gain", settings.code_gain, 0.05, 10, steps)
        self.temperature = Positive(f"{key}.temperature", settings.temperature, steps, 0.05, 20)
        self.doubt_penalty = Bounded(f"{key}.doubt_penalty", settings.doubt_penalty, 0, 20, steps)

    def forward(self, y: Tensor, noise: float, pool: Pool) -> Pool:
        """One pass on Y [..., rows, length]: fix the phases, drop repeats, and run the steps."""
        if _one_for_kernels(y):
            return self._pass(y[0], noise, pool.of(0)).of(None)
        return self._pass(y, noise, pool)

    def _pass(self, y: Tensor, noise: float, pool: Pool) -> Pool:
        pool = self._aligned(pool).plausible(y)
        run, present, evidence = self._start(y, noise, pool), pool.present(), pool.evidence
        for step in range(self.steps):
            llr, posterior, evidence, doubt = self.step(run, step, present, evidence)
        return Pool(run.edges, run.sent, llr, qpsk_mean(posterior), evidence, doubt.detach())

    def step(
        self, run: Run, step: int, present: Tensor, evidence: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Move `run` on. Gives the symbols' LLRs without and with the code, evidence and doubt."""
        unfound = self.unfound(evidence)
        llr, cost, trust = run.listen(self._load(unfound))
        prior, log_partition = self._decode(llr)
        activity = run.edges.activity
        doubt = (activity * trust).sum(-1)
        evidence = log_partition - (activity * cost).sum(-1) - self.doubt_penalty(step) * doubt
        evidence = evidence - run.edges.divergence(self.segments, self.rows)
        evidence = evidence.where(present, -torch.inf)
        posterior = llr + self.code_gain(step) * prior
        edges = run.score_rows(posterior, self.temperature(step))
        run.send(edges, (evidence + unfound.log()).sigmoid(), self.damping(step))
        return llr, posterior, evidence, doubt

    def unfound(self, evidence: Tensor) -> Tensor:
        """How many users to expect outside the pool, [..., 1]. Never none: a term may be false."""
        return (self.users - evidence.detach().sigmoid().sum(-1, keepdim=True)).clamp_min(1)

    def interference(self, y: Tensor, noise: float, pool: Pool) -> Interference:
        """What the pool leaves of Y."""
        if alone := _one_for_kernels(y):
            y, pool = y[0], pool.of(0)
        rest = self._start(y, noise, pool).interference(self._load(self.unfound(pool.evidence)))
        return Interference(*(part[None] for part in rest)) if alone else rest

    def _load(self, unfound: Tensor) -> Any:
        """Unfound users a row: [..., 1], or for the kernel a number."""
        load = unfound * (self.segments / self.rows)
        return float(load) if use_kernels(load) and load.ndim == 1 else load

    def _start(self, y: Tensor, noise: float, pool: Pool) -> Run:
        if use_kernels(y) and y.ndim == 2:
            from diffura.inference.fused.bilinear_bp_kernel import FusedBilinearBP

            return FusedBilinearBP(y, noise, pool.edges, pool.sent, self.segments)
        return BilinearBP(y, noise, pool.edges, pool.sent, self.segments)

    def _decode(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The code's extrinsic LLRs, and the log of the likelihood's mean over all codewords."""
        reference, coded = llr[..., : self.references], llr[..., self.references :]
        soft = self.code.decode(torch.view_as_real(coded), self.wrap)
        log_partition = soft.log_evidence + qpsk_log_partition(coded).sum(-1)
        log_partition = log_partition + torch.view_as_real(reference).sum((-2, -1)) / 2
        known = torch.full_like(reference, complex(CERTAIN, CERTAIN))
        prior = torch.cat([known, torch.view_as_complex(soft.extrinsic)], -1)
        return prior, log_partition - self.code.length * math.log(2)

    def _aligned(self, pool: Pool) -> Pool:
        """Turn each doubtful term to the phase that the references and the code like best."""
        with torch.no_grad():
            llr, turns = pool.symbol_llr, torch.view_as_complex(self.turns)
            reference = llr[..., : self.references].sum(-1)
            unsure = torch.minimum(reference.real, reference.imag) < _CLEAR_PHASE
            best = torch.zeros_like(unsure, dtype=torch.long)
            if not use_kernels(llr):  # picking out the doubtful terms would wait for the device
                best = self._decode(llr[..., None, :] * turns[:, None])[1].argmax(-1) * unsure
            elif unsure.any():
                best[unsure] = self._decode(llr[unsure][:, None] * turns[:, None])[1].argmax(-1)
        return pool.turned(turns[best[..., None]])


def _one_for_kernels(y: Tensor) -> bool:
    """Whether Y is a batch of one frame, which the kernels take without that axis."""
    return y.shape[:-2] == (1,) and use_kernels(y)
