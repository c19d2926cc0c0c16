"""The loop of AMP: a batch together, or each frame alone in the kernels, until it converges."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.linalg import vector_norm

from diffura.codebooks import Codebook
from diffura.codebooks.conditioning import Axes
from diffura.inference.amp.gain_prior import GainPrior, turn
from diffura.inference.amp.inputs import checked_samples
from diffura.inference.amp.step import MAX_STEPS as MAX_STEPS
from diffura.inference.amp.step import AMPSettings as AMPSettings
from diffura.inference.amp.step import AMPState as AMPState
from diffura.inference.amp.step import AMPStep
from diffura.inference.amp.whitening import axes_for
from diffura.inference.fused.amp_kernel import FusedAMP
from diffura.inference.power import power
from diffura.iteration import Snapshot, iterate, report, watched
from diffura.iteration.batches import in_batches
from diffura.kernels import is_stock, use_kernels

#: A longer unroll keeps only each step's state for the backward pass, and computes the rest again.
CHECKPOINT_ABOVE = 25
#: A trace counts a row as a candidate if its mean has this share of an active row's energy.
_ACTIVE = 0.05
_DENOISERS = ("denoiser", "replaced")


class Problem(NamedTuple):
    """What stays the same over the steps."""

    y: Tensor  #: complex [frames, rows, antennas]
    n0: Tensor  #: [frames, 1]
    prior: Tensor  #: [frames, 1 or columns]


class _Run(NamedTuple):
    problem: Problem
    state: AMPState | None
    earlier: Tensor | None = None  #: the residual against which convergence is judged


class MMVAMP(AMPStep):
    """AMP with multiple measurement vectors, for any denoiser and codebook, whitened if need be.

    `prior` is the LLR log p(idle)/p(active) of each row: a number, or [frames, columns].

    With `responses` R of unit modulus, complex [rows, taps], the model is Y = Σₚ diag(Rₚ) A Xₚ.
    The Xₚ share their active rows, and stand side by side as taps · antennas columns of X.
    """

    def forward(
        self, codebook: Codebook, y: Tensor | ArrayLike, n0: Tensor | float, prior: Tensor | float
    ) -> AMPState:
        """Run all steps on y, complex [frames, rows, antennas]; n0 is a number, or [frames]."""
        y = checked_samples(codebook, y, n0, prior)
        return self.run(codebook, y, n0, prior, None, range(self.steps))

    def run(
        self,
        codebook: Codebook,
        y: Tensor,
        n0: Tensor | float,
        prior: Tensor | float,
        state: AMPState | None,
        steps: range,
    ) -> AMPState:
        """Run these steps from `state`, or from the start, so a caller can change the prior.

        With no gradient, a frame stops once it has converged. Where kernels may stand in, each
        frame runs alone, so that not even its rounding depends on the batch.
        """
        n0, prior = (torch.as_tensor(x, dtype=y.real.dtype, device=y.device) for x in (n0, prior))
        n0, prior = n0.detach().reshape(-1, 1), prior.reshape(-1, *prior.shape[-1:] or (1,))
        basis = self.model.antenna_axes()
        problem = Problem(turn(y, basis), n0.expand(len(y), 1), prior.expand(len(y), -1))
        state = self._run(codebook, problem, state and _turned(state, basis), steps)
        return state if basis is None else _turned(state, basis.mH)

    def _run(
        self, codebook: Codebook, problem: Problem, state: AMPState | None, steps: range
    ) -> AMPState:
        axes = self._axes(codebook, problem)
        fused = axes is None and self._fusable(problem.y)
        run = self._run_fused if fused else partial(self._run_together, axes=axes)
        return in_batches(
            lambda _, own, start: run(codebook, own, start, steps), problem.y, problem, state
        )

    def _axes(self, codebook: Codebook, problem: Problem) -> Axes | None:
        if not codebook.ill_conditioned and not codebook.twin_share:
            return None
        y, n0, prior = problem
        active = (-prior.detach()).sigmoid().mean(-1) * codebook.columns
        responses = (
            None if self.responses is None else torch.view_as_complex(self.responses)[..., 0]
        )
        return axes_for(codebook, active, self.model.energy / n0, y.shape[-1], responses)

    def _run_together(
        self,
        codebook: Codebook,
        problem: Problem,
        state: AMPState | None,
        steps: range,
        axes: Axes | None,
    ) -> AMPState:
        """`run` on a batch, which a frame leaves once it has converged."""
        constants, learning = self.constants(), torch.is_grad_enabled()

        def step(run: _Run, index: int) -> _Run:
            before, own = run.state, constants[min(index, self.steps - 1)]
            after = self.step(codebook, *run.problem, before, own, axes)
            earlier = before.residual if axes and before else after.damped_residual
            return _Run(run.problem, after, earlier)

        def done(run: Any, index: int) -> Tensor | None:
            return self.converged(run.earlier, run.state.residual) if index else None

        final: AMPState = iterate(
            step,
            _Run(problem, state),
            steps,
            done=not learning and done,
            result=lambda run: run.state,
            snapshot=lambda run: self._snapshot(codebook, run.problem, run.state),
            checkpoint=learning and self.steps > CHECKPOINT_ABOVE,
        )
        return final

    def _snapshot(self, codebook: Codebook, problem: Problem, state: Any) -> Snapshot:
        """Over all entries of the batch, which may be the slots of one frame."""
        left = power(problem.y - self._merge(codebook(state.mean))).mean((1, 2)) / problem.n0[:, 0]
        active = power(state.mean).mean(-1) > self.model.energy * _ACTIVE
        return Snapshot("AMP", left.mean(), active.sum())

    def converged(self, before: Tensor, after: Tensor) -> Tensor:
        """Whether each frame's residual has stopped changing, bool [frames]."""
        change, size = (vector_norm(z, dim=(1, 2)) for z in (after - before, after))
        return change < self.tolerance**0.5 * size

    def settled(self, before: Tensor, after: Tensor) -> bool:
        """Whether all frames have converged. An unroll with a gradient never stops."""
        return not torch.is_grad_enabled() and bool(self.converged(before, after).all())

    def _run_fused(
        self, codebook: Codebook, problem: Problem, state: AMPState | None, steps: range
    ) -> AMPState:
        y, n0, prior = (part.numpy(force=True)[0] for part in problem)
        own = None if self._stock_denoiser else self.denoiser
        frame = FusedAMP(codebook, self.model, self.adaptation, y, float(n0[0]), prior, own)
        if state is not None:
            frame.resume(state)

        def observe() -> None:
            report(self._snapshot(codebook, problem, AMPState(*frame.state())))

        frame.run(self.constants().tolist(), steps, self.tolerance, observe if watched() else None)
        return AMPState(*frame.state())

    @property
    def _stock_denoiser(self) -> bool:
        usual = self.gain_prior is None or isinstance(self.gain_prior, GainPrior)
        return self.replaced is None and usual and is_stock(self.denoiser)

    def _fusable(self, y: Tensor) -> bool:
        """Whether the steps may be fused, around the stock denoiser's kernel or a user's module."""
        constants = (part for name, part in self._modules.items() if name not in _DENOISERS)
        return (
            self.responses is None
            and use_kernels(y, *constants)
            and is_stock(self, children=False)
            and (self.model.has_kernel(y.shape[-1]) or not self._stock_denoiser)
        )

    def detect(self, codebook: Codebook, y: Tensor, n0: float, prior: float) -> Tensor:
        """`llr` after all steps. With kernels it is quicker, as it need not form the state."""
        denoiser, plain = self.model, not codebook.ill_conditioned and not codebook.twin_share
        fused = plain and self._stock_denoiser and self._fusable(y) and not watched()
        if not fused or denoiser.antenna_axes() is not None:
            return self.llr(self(codebook, y, n0, prior), prior)
        constants, priors = self.constants().tolist(), np.array([prior], np.float32)
        llrs = np.empty((len(y), codebook.columns), np.float32)
        for samples, out in zip(y.numpy(force=True), llrs, strict=True):
            frame = FusedAMP(codebook, denoiser, self.adaptation, samples, n0, priors)
            frame.run(constants, range(self.steps), self.tolerance)
            denoiser.fused_evidence(frame.observation.view(np.float32), frame.noise, out)
        llrs += prior + constants[-1][3]
        return torch.from_numpy(llrs)


def _turned(state: AMPState, basis: Tensor | None) -> AMPState:
    """The state along other antenna axes."""
    return AMPState(*(turn(part, basis) if part.is_complex() else part for part in state))
