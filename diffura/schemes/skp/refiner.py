"""Edge BP on a pool of candidates, with the convolutional code in the loop."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from diffura.errors import require_int
from diffura.inference.bigamp import qpsk_log_partition, qpsk_mean
from diffura.inference.bilinear_bp import BilinearBP, Interference
from diffura.kernels import use_kernels
from diffura.parameters import Bounded, Damping, Positive
from diffura.schemes.skp.basic_decoder import MAX_STEPS, PerStep
from diffura.schemes.skp.encoder import SKPEncoder
from diffura.schemes.skp.pool import Pool

if TYPE_CHECKING:
    from diffura.inference.bilinear_bp_kernel import FusedBilinearBP

CERTAIN = 60.0  #: the LLR of a known bit
_CLEAR_PHASE = 10.0  # references with larger LLRs than this leave no doubt of the phase


@dataclass(frozen=True)
class RefinerSettings:
    """The steps of one pass, and the learnable constants: each a number, or one a step."""

    steps: int = 4
    damping: PerStep = 0.7
    code_gain: PerStep = 0.6  #: of the code's LLRs, which echo each row's own message
    temperature: PerStep = 1.0  #: divides the rows' log-likelihoods
    doubt_penalty: PerStep = 1.5  #: evidence taken off for each row that may hold unfound users


class Refiner(nn.Module):
    """Re-estimates every term given all the others, and weighs the evidence for it."""

    def __init__(
        self, encoder: SKPEncoder, users: int, wrap: int | None, settings: RefinerSettings
    ) -> None:
        super().__init__()
        self.code, self.references, self.wrap = encoder.code, encoder.references, wrap
        self.segments, self.rows, self.users = encoder.index.segments, encoder.rows, users
        key = "receiver.refiner"
        self.steps = steps = require_int(f"{key}.steps", settings.steps, 1, MAX_STEPS)
        self.damping = Damping(f"{key}.damping", settings.damping, steps)
        self.code_gain = Bounded(f"{key}.code_gain", settings.code_gain, 0.05, 10, steps)
        self.temperature = Positive(f"{key}.temperature", settings.temperature, steps, 0.05, 20)
        self.doubt_penalty = Bounded(f"{key}.doubt_penalty", settings.doubt_penalty, 0, 20, steps)

    def forward(self, y: Tensor, noise: float, pool: Pool) -> Pool:
        """One pass on Y [rows, length]: fix the phases, drop repeats, and run `steps` steps."""
        pool = self._aligned(pool).plausible(y)
        run, unfound = self._start(y, noise, pool), self.unfound(pool.found())
        for step in range(self.steps):
            llr, cost, trust = run.listen(self._load(unfound))
            prior, log_partition = self._decode(llr)
            activity = run.edges.activity
            doubt = (activity * trust).sum(-1)
            evidence = log_partition - (activity * cost).sum(-1) - self.doubt_penalty(step) * doubt
            evidence = evidence - run.edges.divergence(self.segments, self.rows)
            posterior = llr + self.code_gain(step) * prior
            edges = run.score_rows(posterior, self.temperature(step))
            run.send(edges, (evidence + math.log(unfound)).sigmoid(), self.damping(step))
            unfound = self.unfound(float(evidence.detach().sigmoid().sum()))
        return Pool(run.edges, run.sent, llr, qpsk_mean(posterior), evidence, doubt.detach())

    def unfound(self, found: float) -> float:
        """How many users to expect outside the pool. Never none: a term may be false."""
        return max(self.users - found, 1.0)

    def interference(self, y: Tensor, noise: float, pool: Pool) -> Interference:
        """What the pool leaves of Y."""
        return self._start(y, noise, pool).interference(self._load(self.unfound(pool.found())))

    def _load(self, unfound: float) -> float:
        return unfound * self.segments / self.rows

    def _start(self, y: Tensor, noise: float, pool: Pool) -> "BilinearBP | FusedBilinearBP":
        if use_kernels(y):
            from diffura.inference.bilinear_bp_kernel import FusedBilinearBP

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
        llr = pool.symbol_llr.detach()
        turns = torch.tensor([1, 1j, -1, -1j], dtype=llr.dtype, device=llr.device)
        reference = llr[:, : self.references].sum(-1)
        unsure = torch.minimum(reference.real, reference.imag) < _CLEAR_PHASE
        best = torch.zeros_like(unsure, dtype=torch.long)
        if unsure.any():
            with torch.no_grad():
                best[unsure] = self._decode(llr[unsure, None] * turns[:, None])[1].argmax(-1)
        return pool.turned(turns[best, None])
