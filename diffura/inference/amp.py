"""Damped approximate message passing for Y = A X + noise, where few rows of X are not zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from diffura.codebooks import Codebook
from diffura.codebooks.operators_kernel import array_operator
from diffura.errors import require_int, require_real
from diffura.inference import amp_kernel
from diffura.inference.denoisers import Denoiser, power
from diffura.kernels import use_kernels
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


class AMPState(NamedTuple):
    """The state after a step. `observation` is X plus Gaussian noise of variance `noise`."""

    observation: Tensor  #: complex [frames, columns, antennas]
    noise: Tensor  #: [frames, antennas]
    mean: Tensor  #: the posterior mean of X, complex [frames, columns, antennas]
    residual: Tensor  #: Y - A mean + the Onsager term, complex [frames, rows, antennas]
    damped_residual: Tensor  #: the mix of earlier residuals that `observation` was made from
    energy: Tensor  #: the damped power of the residuals, [frames, antennas]


class MMVAMP(nn.Module):
    """AMP with multiple measurement vectors, for any codebook and denoiser.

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

    def forward(self, codebook: Codebook, y: Tensor, n0: float, prior: Tensor | float) -> AMPState:
        """Run all steps on y, complex [frames, rows, antennas].

        With no gradient, each frame runs alone and stops once it has converged.
        """
        prior = torch.as_tensor(prior, dtype=y.real.dtype, device=y.device)
        if torch.is_grad_enabled() or len(y) == 1:
            return self.run(codebook, y, n0, prior, None, range(self.steps))
        priors = prior.expand(len(y), codebook.columns)
        states = [self(codebook, y[i : i + 1], n0, priors[i : i + 1]) for i in range(len(y))]
        return AMPState(*map(torch.cat, zip(*states, strict=True)))

    def run(
        self,
        codebook: Codebook,
        y: Tensor,
        n0: float,
        prior: Tensor,
        state: AMPState | None,
        steps: range,
    ) -> AMPState:
        """Run these steps from `state`, or from the start, so a caller can change the prior."""
        fused = use_kernels(y) and len(y) == 1 and self.responses is None
        if fused and self.denoiser.has_kernel(y.shape[-1]):
            return self._run_fused(codebook, y, n0, prior, state, steps)
        constants = self.constants()
        for index in steps:
            arguments = (codebook, y, n0, prior, state, constants[min(index, self.steps - 1)])
            if torch.is_grad_enabled() and self.steps > CHECKPOINT_ABOVE:
                state = checkpoint(self.step, *arguments, use_reentrant=False)
            else:
                state = self.step(*arguments)
            if index > 0 and self.settled(state.damped_residual, state.residual):
                break
        assert state is not None
        return state

    def settled(self, before: Tensor, after: Tensor) -> bool:
        """Whether the residual has stopped changing. An unroll with a gradient never stops."""
        if torch.is_grad_enabled():
            return False
        return float(torch.dist(before, after)) ** 2 < self.tolerance * float(after.norm()) ** 2

    def constants(self) -> Tensor:
        """Damping, Onsager gain, noise scale and the shift of the prior LLR: [steps, 4]."""
        scales = (self.noise_scale.value(), -self.prior_scale.value().log())
        return torch.stack([self.damping.value(), self.onsager.value(), *scales], 1)

    def step(
        self,
        codebook: Codebook,
        y: Tensor,
        n0: float,
        prior: Tensor,
        state: AMPState | None,
        constants: Tensor,
    ) -> AMPState:
        """One step, with one row of `constants()`. The first has nothing to be damped against."""
        damping, onsager, noise_scale, prior_shift = constants
        residual = self._lift(y if state is None else state.residual)
        power_now = power(residual).mean(1)
        if state is None:
            observation, damped, energy = codebook.adjoint(residual), y, power_now
        else:
            fresh = torch.view_as_real(state.mean + codebook.adjoint(residual))
            mixed = torch.view_as_real(state.observation).lerp(fresh, damping)  # `damp` in one pass
            observation = torch.view_as_complex(mixed)
            damped = damp(state.damped_residual, state.residual, damping)
            energy = damp(state.energy, power_now, damping)
        noise = noise_scale * energy.clamp_min(n0 / 4)
        mean, jacobian = self.denoiser(observation, noise, prior + prior_shift)
        correction = self._lift(damped) @ (jacobian * (onsager / codebook.rows))
        residual = y + self._merge(correction - codebook(mean))
        return AMPState(observation, noise, mean, residual, damped, energy)

    def _run_fused(
        self,
        codebook: Codebook,
        y: Tensor,
        n0: float,
        prior: Tensor,
        state: AMPState | None,
        steps: range,
    ) -> AMPState:
        """`run` on one frame, in place on NumPy arrays."""
        columns, antennas = codebook.columns, y.shape[-1]
        operator, received = array_operator(codebook, antennas), _copy(y)
        if state is None:
            observation = np.zeros((antennas, columns), np.complex64)
            z, damped, energy = _copy(y), _copy(y), np.zeros(antennas, np.float32)
        else:
            observation, operator.x[:, :columns] = _copy(state.observation.mT), _copy(state.mean.mT)
            z, damped, energy = map(_copy, (state.residual, state.damped_residual, state.energy))
        observed, mean = observation.view(np.float32), operator.x.view(np.float32)
        priors, constants = _copy(prior.expand(1, columns)), self.constants().tolist()
        for index in steps:
            damping, onsager, noise_scale, prior_shift = constants[min(index, self.steps - 1)]
            if state is None and index == steps.start:
                damping = 1.0
            amp_kernel.mix(observed, mean, operator.adjoint(z).view(np.float32), damping)
            noise = amp_kernel.track(z, damped, energy, damping, noise_scale, n0 / 4)
            jacobian = np.zeros((antennas, antennas), np.complex64)
            self.denoiser.fused(observed, mean, noise, priors + prior_shift, jacobian)
            gain = onsager / codebook.rows
            change = amp_kernel.correct(received, operator.forward(), damped, jacobian, gain, z)
            if index > 0 and change < self.tolerance:
                break
        parts = (observation.T, noise, operator.x[:, :columns].T, z, damped, energy)
        return AMPState(*(torch.from_numpy(part[None]) for part in parts))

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
        return self.denoiser.evidence(state.observation, state.noise)

    def llr(self, state: AMPState, prior: Tensor | float) -> Tensor:
        """Each row's posterior LLR log p(idle)/p(active), [frames, columns]."""
        return self.evidence(state) + (prior - self.prior_scale(self.steps - 1).log())

    def posterior(self, state: AMPState, prior: Tensor | float) -> tuple[Tensor, Tensor]:
        """Each row's posterior LLR [frames, columns] and variance [frames, columns, antennas]."""
        shifted = prior - self.prior_scale(self.steps - 1).log()
        variance = self.denoiser.variance(state.observation, state.noise, shifted)
        return self.llr(state, prior), variance


def _copy(frame: Tensor) -> np.ndarray:
    """[1, ...] -> a C-ordered array [...] of its own."""
    return frame.detach().resolve_conj().numpy()[0].copy()
