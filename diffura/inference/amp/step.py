"""A step of damped approximate message passing for Y = A X + noise, and what a state says of X."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffura.codebooks import Codebook
from diffura.codebooks.conditioning import Axes
from diffura.errors import require, require_bool, require_int, require_real
from diffura.inference.amp.denoisers import Denoiser, RayleighDenoiser
from diffura.inference.amp.gain_prior import GainModel, turn
from diffura.inference.amp.mixture_denoiser import MixtureDenoiser, PriorDenoiser
from diffura.inference.amp.onsager import mean_and_jacobian, mean_of
from diffura.inference.amp.response import AMPResponse
from diffura.inference.amp.whitening import whiten
from diffura.inference.power import power
from diffura.kernels import is_stock
from diffura.parameters import Bounded, Damping, Positive, damp

MAX_STEPS = 100_000
_PRIOR_MOVED = {"denoiser.prior": "replaced.prior"}
_FAINT = 1e-30  # the energy of a mean that counts as zero, over that of an active row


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
    """The constants and the equations of `MMVAMP`, which adds the loop.

    `denoiser` may be replaced by any module that `onsager` describes.
    """

    responses: Tensor | None
    denoiser: nn.Module
    replaced: Denoiser | None  #: what answers the questions that a user's denoiser does not

    def __init__(
        self,
        denoiser: nn.Module,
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

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "denoiser":
            require(isinstance(value, nn.Module), "a denoiser must be a torch.nn.Module")
            if isinstance(value, Denoiser) and type(value).evidence is not Denoiser.evidence:
                self.replaced = None
            elif hasattr(self, "denoiser"):
                self.replaced = self.model
            else:
                self.replaced = RayleighDenoiser(getattr(value, "energy", 1.0))
        if name == "gain_prior":
            self._set_gain_prior(value)
        else:
            super().__setattr__(name, value)

    @property
    def revision(self) -> int:
        """1 with a user's denoiser, for which a kernel stood in until release 0.2.0."""
        return int(not is_stock(self.denoiser, children=False))

    @property
    def former_names(self) -> dict[str, str]:
        """Stored weights still find the gain prior of a denoiser that a user has replaced."""
        return {} if self.replaced is None or self.gain_prior is None else _PRIOR_MOVED

    @property
    def model(self) -> Denoiser:
        """What AMP assumes of a row: the denoiser, or the one that a user's module replaced."""
        return self._modules.get("replaced") or self._modules["denoiser"]  # type: ignore[return-value]

    @property
    def gain_prior(self) -> GainModel | None:
        """The prior of an active row, if it is not the Gaussian one. It can be assigned."""
        return self.model.prior if isinstance(self.model, PriorDenoiser) else None

    def _set_gain_prior(self, prior: Any) -> None:
        model = self.model
        require(isinstance(prior, GainModel), "a gain prior must extend inference.GainModel")
        if isinstance(model, PriorDenoiser):
            model.prior = prior
            return
        require(
            type(model) is RayleighDenoiser and is_stock(model),
            f"a gain prior needs a fading channel, whose denoiser is not {type(model).__name__}",
        )
        setattr(
            self, "replaced" if self.replaced else "denoiser", MixtureDenoiser(model.energy, prior)
        )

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
                constants, residual, energy, before, n0, self.model.energy, load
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
        mean, jacobian = mean_and_jacobian(
            self.denoiser, observation, _by_column(noise, strength), prior + prior_shift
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

    def evidence(self, state: AMPState, prior: Tensor | None = None) -> Tensor:
        """Each row's LLR log p(idle)/p(active) without its prior, [frames, columns].

        Given the `prior`, it also follows the means of a user's denoiser that has no `evidence`.
        """
        seen, own = self.seen(state), getattr(self.denoiser, "evidence", None)
        if own is not None and not str(own.__module__).startswith("diffura."):
            return own(*seen)
        evidence = self.model.evidence(*seen)
        if prior is None or is_stock(self.denoiser, children=False):
            return evidence
        return self._following_means(evidence + prior, *seen, prior) - prior

    def _following_means(self, llr: Tensor, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
        """`following_means`, for the denoiser against the model that it replaced."""
        model = self.model
        stock = next(kind for kind in type(model).__mro__ if kind.__module__.startswith("diffura."))
        means = mean_of(self.denoiser, r, noise, prior), stock._denoise(model, r, noise, prior)[0]  # type: ignore[attr-defined]
        return following_means(llr, *means, model.energy)

    def given_active(self, state: AMPState) -> tuple[Tensor, Tensor]:
        """Each row's mean if it is active, and the error variance of an entry [frames, columns]."""
        mean, variance = self.model.given_active(*self.seen(state))
        basis = self.model.antenna_axes()
        return turn(mean, None if basis is None else basis.mH), variance.mean(-1)

    def seen(self, state: AMPState) -> tuple[Tensor, Tensor]:
        """The observation and its noise, as the denoiser takes them."""
        observation = turn(state.observation, self.model.antenna_axes())
        return observation, _by_column(state.noise, state.strength)

    def llr(self, state: AMPState, prior: Tensor | float) -> Tensor:
        """Each row's posterior LLR log p(idle)/p(active), [frames, columns]."""
        prior = prior if isinstance(prior, Tensor | float) else state.noise.new_tensor(prior)
        shifted = prior - self.prior_scale(self.steps - 1).log()
        return self.evidence(state, shifted) + shifted

    def posterior(self, state: AMPState, prior: Tensor | float) -> tuple[Tensor, Tensor]:
        """Each row's posterior LLR [frames, columns] and variance [frames, columns, antennas]."""
        shifted = prior - self.prior_scale(self.steps - 1).log()
        return self.llr(state, prior), self.model.variance(*self.seen(state), shifted)


def following_means(llr: Tensor, theirs: Tensor, ours: Tensor, energy: float = 1.0) -> Tensor:
    """A model's LLRs, moved by how much a user's mean of each row shrinks beyond the model's.

    The mean of an unlikely row is proportional to its odds, so the odds take the ratio of the
    two means. A row that the denoiser sets to zero is idle, however sure the model is.
    """
    theirs, ours = ((power(mean).sum(-1) / energy + _FAINT).log() for mean in (theirs, ours))
    kept = (theirs - ours).clamp_max(0).exp()
    surprise = softplus(llr).clamp_max(-math.log(_FAINT) / 2)
    return surprise - kept * softplus(-llr) - (theirs - ours) / 2


def _by_column(noise: Tensor, strength: Tensor) -> Tensor:
    """The noise as a denoiser takes it."""
    return noise if strength.shape[1] == 1 else noise[:, None] / strength[..., None]
