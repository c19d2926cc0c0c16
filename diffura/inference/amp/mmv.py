"""Damped approximate message passing for Y = A X + noise, where few rows of X are not zero."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.linalg import vector_norm

from diffura.codebooks import Codebook
from diffura.codebooks.conditioning import Axes
from diffura.errors import require_bool, require_int, require_real
from diffura.inference.amp.denoisers import Denoiser
from diffura.inference.amp.gain_prior import turn
from diffura.inference.amp.inputs import checked_samples
from diffura.inference.amp.response import AMPResponse
from diffura.inference.amp.whitening import axes_for, whiten
from diffura.inference.fused.amp_kernel import FusedAMP
from diffura.inference.power import power
from diffura.kernels import use_kernels
from diffura.kernels.gradients import recomputed
from diffura.parameters import Bounded, Damping, Positive, damp

MAX_STEPS = 100_000
#: A longer unroll keeps only each step's state for the backward pass, and computes the rest again.
CHECKPOINT_ABOVE = 25


@dataclass(frozen=True)
class AMPSettings:
    """The constants of `MMVAMP`. A learnable one is a number, or a list with one a step."""

    steps: int = 40
    damping: float | Sequence[float] = 0.7  #: the weight of the new value
    onsager: float | Sequence[float] = 1.0  #: a gain on the Onsager term
    noise_scale: float | Sequence[float] = 1.0  #: a factor on the noise that the denoiser assumes
    prior_scale: float | Sequence[float] = 1.0  #: a factor on the prior odds of an active row
    tolerance: float = 1e-5  #: a frame stops when its residual changes by this share of its energy
    adaptive: bool = False  #: whether the constants also follow the state, by `AMPResponse`


class AMPState(NamedTuple):
    """The state after a step. `observation` is X plus Gaussian noise of variance `noise`.

    If the denoiser has `antenna_axes`, `noise` and `energy` lie along those.
    """

    observation: Tensor  #: complex [frames, columns, antennas]
    noise: Tensor  #: [frames, antennas]
    mean: Tensor  #: the posterior mean of X, complex [frames, columns, antennas]
    residual: Tensor  #: Y - A mean + the Onsager term, complex [frames, rows, antennas]
    damped_residual: Tensor  #: the mix of earlier residuals that `observation` was made from
    energy: Tensor  #: the damped power of the residuals, [frames, antennas]
    strength: Tensor  #: divides a column's noise: ones [frames, 1], or whitened [frames, columns]


class Problem(NamedTuple):
    """What stays the same over the steps."""

    y: Tensor  #: complex [frames, rows, antennas]
    n0: Tensor  #: [frames, 1]
    prior: Tensor  #: [frames, 1 or columns]


Batch = TypeVar("Batch", AMPState, Problem)


class MMVAMP(nn.Module):
    """AMP with multiple measurement vectors, for any denoiser and codebook, whitened if need be.

    `prior` is the LLR log p(idle)/p(active) of each row: a number, or [frames, columns].

    With `responses` R of unit modulus, complex [rows, taps], the model is Y = Σₚ diag(Rₚ) A Xₚ.
    The Xₚ share their active rows, and stand side by side as taps · antennas columns of X.
    """

    responses: Tensor | None

    def __init__(
        self,
        denoiser: Denoiser,
        settings: AMPSettings | None = None,
        responses: Tensor | None = None,
    ) -> None:
        super().__init__()
        pairs = None if responses is None else torch.view_as_real(responses[..., None])
        self.register_buffer("responses", pairs, persistent=False)
        settings = settings or AMPSettings()
        steps = require_int("receiver.steps", settings.steps, 1, MAX_STEPS)
        self.steps = steps
        self.tolerance = require_real("tolerance", settings.tolerance, 0, 1)
        self.denoiser = denoiser
        self.damping = Damping("damping", settings.damping, steps)
        self.onsager = Bounded("onsager", settings.onsager, 0.0, 4.0, steps)
        self.noise_scale = Positive("noise_scale", settings.noise_scale, steps, 1e-2, 1e2)
        self.prior_scale = Positive("prior_scale", settings.prior_scale, steps, 1e-6, 1e6)
        adaptive = require_bool("adaptive", settings.adaptive)
        self.adaptation = AMPResponse() if adaptive else None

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
        basis = self.denoiser.antenna_axes()
        problem = Problem(turn(y, basis), n0.expand(len(y), 1), prior.expand(len(y), -1))
        state = self._run(codebook, problem, state and _turned(state, basis), steps)
        return state if basis is None else _turned(state, basis.mH)

    def _run(
        self, codebook: Codebook, problem: Problem, state: AMPState | None, steps: range
    ) -> AMPState:
        y, axes = problem.y, self._axes(codebook, problem)
        if not use_kernels(y):
            return self._run_together(codebook, problem, state, steps, axes)
        fused = axes is None and self._fusable(y.shape[-1])
        run = self._run_fused if fused else partial(self._run_together, axes=axes)
        if len(y) == 1:
            return run(codebook, problem, state, steps)
        frames = (slice(i, i + 1) for i in range(len(y)))
        states = [
            run(codebook, _take(problem, i), state and _take(state, i), steps) for i in frames
        ]
        return AMPState(*map(torch.cat, zip(*states, strict=True)))

    def _axes(self, codebook: Codebook, problem: Problem) -> Axes | None:
        if not codebook.ill_conditioned and not codebook.twin_share:
            return None
        y, n0, prior = problem
        active = (-prior.detach()).sigmoid().mean(-1) * codebook.columns
        responses = (
            None if self.responses is None else torch.view_as_complex(self.responses)[..., 0]
        )
        return axes_for(codebook, active, self.denoiser.energy / n0, y.shape[-1], responses)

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
        step: Callable[..., AMPState] = self.step
        if learning and self.steps > CHECKPOINT_ABOVE:
            step = partial(recomputed, step)
        running, left = torch.arange(len(problem.y), device=problem.y.device), []
        for index in steps:
            before = state
            state = step(codebook, *problem, state, constants[min(index, self.steps - 1)], axes)
            if learning or index in (0, steps[-1]):
                continue
            earlier = before.residual if axes and before else state.damped_residual
            done = self.converged(earlier, state.residual)
            staying = len(done) - int(done.sum())  # the step's one wait for the device
            if staying == 0:
                break
            if staying < len(done):
                stay, leave = done.long().argsort(stable=True).tensor_split([staying])
                left.append((running[leave], *_take(state, leave)))
                running, problem, state = running[stay], _take(problem, stay), _take(state, stay)
        assert state is not None
        if not left:
            return state
        frames, *parts = map(torch.cat, zip(*left, (running, *state), strict=True))
        return _take(AMPState(*parts), frames.argsort())

    def converged(self, before: Tensor, after: Tensor) -> Tensor:
        """Whether each frame's residual has stopped changing, bool [frames]."""
        change, size = (vector_norm(z, dim=(1, 2)) for z in (after - before, after))
        return change < self.tolerance**0.5 * size

    def settled(self, before: Tensor, after: Tensor) -> bool:
        """Whether all frames have converged. An unroll with a gradient never stops."""
        return not torch.is_grad_enabled() and bool(self.converged(before, after).all())

    def constants(self) -> Tensor:
        """Damping, Onsager gain, noise scale and the shift of the prior LLR: [steps, 4]."""
        scales = (self.noise_scale.value(), -self.prior_scale.value().log())
        return torch.stack([self.damping.value(), self.onsager.value(), *scales], 1)

    def step(
        self,
        codebook: Codebook,
        y: Tensor,
        n0: Tensor | float,
        prior: Tensor,
        state: AMPState | None,
        constants: Tensor,
        axes: Axes | None = None,
    ) -> AMPState:
        """One step, with one row of `constants()`. The first has nothing to be damped against.

        With `axes`, the residual is whitened, and the Onsager term takes the colour of A Aᴴ.
        """
        residual = y if state is None else state.residual
        if axes is None:
            lifted = self._lift(residual)
            observation, energy = codebook.adjoint(lifted), power(lifted).mean(1)
            strength = torch.ones_like(energy[:, :1]) if state is None else state.strength
        else:
            residual, strength, energy = whiten(axes, residual, n0)
            observation = codebook.adjoint(self._lift(residual)) / strength[..., None]
            energy = energy.repeat(1, observation.shape[-1] // y.shape[-1])
        damping, onsager, noise_scale, prior_shift = constants
        weight = pair_weight = damping
        if self.adaptation is not None:  # each frame has its own constants
            load = (-prior).sigmoid().mean(-1) * (codebook.columns / codebook.rows)
            before = None if state is None else state.energy
            adapted = self.adaptation.adapt(
                constants, residual, energy, before, n0, self.denoiser.energy, load
            )
            damping, onsager, noise_scale, prior_shift = adapted.mT[..., None]
            weight, onsager = damping[..., None], onsager[..., None]
            pair_weight = weight[..., None]
        if state is not None:
            strength = strength if axes is None else damp(state.strength, strength, damping)
            fresh = torch.view_as_real(state.mean + observation)
            mixed = torch.view_as_real(state.observation).lerp(fresh, pair_weight)  # a quick `damp`
            observation = torch.view_as_complex(mixed)
            residual = damp(state.damped_residual, residual, weight)
            energy = damp(state.energy, energy, damping)
        noise = noise_scale * energy.clamp_min(n0 / 4)
        mean, jacobian = self.denoiser(
            observation, _by_column(noise, strength), prior + prior_shift
        )
        correction = self._lift(residual) @ (jacobian * (onsager / codebook.rows))
        if axes is not None:
            correction = axes.gram @ correction * (codebook.rows / codebook.columns)
        following = y + self._merge(correction - codebook(mean))
        return AMPState(observation, noise, mean, following, residual, energy, strength)

    def _run_fused(
        self, codebook: Codebook, problem: Problem, state: AMPState | None, steps: range
    ) -> AMPState:
        y, n0, prior = (part.numpy(force=True)[0] for part in problem)
        frame = FusedAMP(codebook, self.denoiser, self.adaptation, y, float(n0[0]), prior)
        if state is not None:
            frame.resume(state)
        frame.run(self.constants().tolist(), steps, self.tolerance)
        return AMPState(*frame.state())

    def _fusable(self, antennas: int) -> bool:
        return self.responses is None and self.denoiser.has_kernel(antennas)

    def detect(self, codebook: Codebook, y: Tensor, n0: float, prior: float) -> Tensor:
        """`llr` after all steps. With kernels it is quicker, as it need not form the state."""
        denoiser, plain = self.denoiser, not codebook.ill_conditioned and not codebook.twin_share
        fused = plain and use_kernels(y) and self._fusable(y.shape[-1])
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

    def _lift(self, z: Tensor) -> Tensor:
        """[frames, rows, antennas] -> [frames, rows, taps · antennas]: each tap undone."""
        if self.responses is None:
            return z
        return (z[:, :, None] * torch.view_as_complex(self.responses).conj()).flatten(2)

    def _merge(self, z: Tensor) -> Tensor:
        """The adjoint of `_lift`."""
        if self.responses is None:
            return z
        responses = torch.view_as_complex(self.responses)
        return (z.unflatten(2, (responses.shape[1], -1)) * responses).sum(2)

    def evidence(self, state: AMPState) -> Tensor:
        """Each row's LLR log p(idle)/p(active) without its prior, [frames, columns]."""
        return self.denoiser.evidence(*self.seen(state))

    def given_active(self, state: AMPState) -> tuple[Tensor, Tensor]:
        """Each row's mean if it is active, and the error variance of an entry [frames, columns]."""
        mean, variance = self.denoiser.given_active(*self.seen(state))
        basis = self.denoiser.antenna_axes()
        return turn(mean, None if basis is None else basis.mH), variance.mean(-1)

    def seen(self, state: AMPState) -> tuple[Tensor, Tensor]:
        """The observation and its noise, as the denoiser takes them."""
        observation = turn(state.observation, self.denoiser.antenna_axes())
        return observation, _by_column(state.noise, state.strength)

    def llr(self, state: AMPState, prior: Tensor | float) -> Tensor:
        """Each row's posterior LLR log p(idle)/p(active), [frames, columns]."""
        prior = prior if isinstance(prior, Tensor | float) else state.noise.new_tensor(prior)
        return self.evidence(state) + (prior - self.prior_scale(self.steps - 1).log())

    def posterior(self, state: AMPState, prior: Tensor | float) -> tuple[Tensor, Tensor]:
        """Each row's posterior LLR [frames, columns] and variance [frames, columns, antennas]."""
        shifted = prior - self.prior_scale(self.steps - 1).log()
        return self.llr(state, prior), self.denoiser.variance(*self.seen(state), shifted)


def _turned(state: AMPState, basis: Tensor | None) -> AMPState:
    """The state along other antenna axes."""
    return AMPState(*(turn(part, basis) if part.is_complex() else part for part in state))


def _by_column(noise: Tensor, strength: Tensor) -> Tensor:
    """The noise as a denoiser takes it."""
    return noise if strength.shape[1] == 1 else noise[:, None] / strength[..., None]


def _take(batch: Batch, frames: Tensor | slice) -> Batch:
    return type(batch)(*(part[frames] for part in batch))
