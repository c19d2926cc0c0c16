"""A step of damped approximate message passing for Y = A X + noise, and what a state says of X."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.codebooks.conditioning import Axes
from diffura.errors import require_bool, require_int, require_real
from diffura.inference.amp.denoisers import Denoiser
from diffura.inference.amp.gain_prior import turn
from diffura.inference.amp.response import AMPResponse
from diffura.inference.amp.whitening import whiten
from diffura.inference.power import power
from diffura.parameters import Bounded, Damping, Positive, damp

MAX_STEPS = 100_000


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


class AMPStep(nn.Module):
    """The constants and the equations of `MMVAMP`, which adds the loop."""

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


def _by_column(noise: Tensor, strength: Tensor) -> Tensor:
    """The noise as a denoiser takes it."""
    return noise if strength.shape[1] == 1 else noise[:, None] / strength[..., None]
