"""Calling any denoiser, and finding the derivative that AMP needs if the denoiser gives none.

A denoiser is a module whose `forward(r, noise, prior)` returns the posterior mean, shaped like r.
It may return a pair instead. The second item is then the derivative of the mean: either that of
each entry, real and shaped like r, or the complex Jacobian summed over the rows,
[frames, antennas, antennas]. `denoisers` describes the arguments.
"""

from contextlib import nullcontext
from functools import lru_cache

import torch
from torch import Tensor, nn

from diffura import seeding
from diffura.errors import DiffuraError
from diffura.inference.amp.denoisers import by_row
from diffura.kernels.gradients import same_draws

#: Up to this many antennas, each is probed alone, which gives the whole Jacobian. With more, one
#: probe of all gives its diagonal.
PROBED_ALONE = 2
#: A probe moves an entry by this share of the noise's amplitude, or of its own if that is larger.
STEP_OF_NOISE, STEP_OF_ENTRY = 1e-2, 1e-4


def mean_of(denoiser: nn.Module, r: Tensor, noise: Tensor, prior: Tensor) -> Tensor:
    """The denoiser's posterior mean."""
    return _Call(denoiser, r, noise, prior).mean


def mean_and_jacobian(
    denoiser: nn.Module, r: Tensor, noise: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and its Jacobian summed over the rows, in which entry (u, t) is ∂mean_t/∂r_u."""
    call = _Call(denoiser, r, noise, prior)
    if call.jacobian is not None:
        return call.mean, call.jacobian
    if call.slopes is None and 1 < r.shape[-1] <= PROBED_ALONE:
        return call.mean, call.probed_jacobian()
    return call.mean, torch.diag_embed(call.any_slopes().sum(1)).to(r.dtype)


def mean_and_variance(
    denoiser: nn.Module, r: Tensor, noise: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean, and each entry's variance: for a posterior mean, the noise times its slope."""
    call = _Call(denoiser, r, noise, prior)
    return call.mean, (call.any_slopes() * by_row(noise)).clamp_min(0)


class _Call:
    """One checked call of a denoiser, and the finite differences around it.

    They need no backward pass, so they work for any code, and are differentiable themselves.
    """

    def __init__(self, denoiser: nn.Module, r: Tensor, noise: Tensor, prior: Tensor) -> None:
        self.denoiser, self.r, self.others = denoiser, r, (noise, prior)
        self.draws = same_draws(r.device) if denoiser.training else nullcontext
        self.mean, derivative = self._checked(r)
        self.slopes = self.jacobian = None
        if derivative is None:
            return
        summed = (len(r), r.shape[-1], r.shape[-1])
        shape = getattr(derivative, "shape", None)
        if shape == r.shape and not derivative.is_complex():
            self.slopes = derivative
        elif shape == summed:
            self.jacobian = derivative.to(r.dtype)
        else:
            raise self._refusal(f"a derivative of shape {[*r.shape]} or {[*summed]}", derivative)

    def _checked(self, r: Tensor) -> tuple[Tensor, Tensor | None]:
        output = self.denoiser(r, *self.others)
        paired = isinstance(output, tuple) and len(output) == 2
        mean, derivative = output if paired else (output, None)
        if not isinstance(mean, Tensor) or mean.shape != r.shape:
            raise self._refusal(f"a mean with the shape of r, {[*r.shape]}", mean)
        return mean.to(r.dtype), derivative

    def _refusal(self, wanted: str, found: object) -> DiffuraError:
        what = [*found.shape] if isinstance(found, Tensor) else type(found).__name__
        name = type(self.denoiser).__name__
        return DiffuraError(f"the denoiser {name} must return {wanted}, not {what}")

    def _along(self, direction: Tensor) -> Tensor:
        """Σ_u direction_u ∂mean/∂r_u. Two probes cancel the derivative by the conjugate of r."""
        spread, size = by_row(self.others[0]).detach().sqrt(), self.r.detach().abs()
        step = torch.maximum(STEP_OF_NOISE * spread, STEP_OF_ENTRY * size).amax(-1, keepdim=True)
        moved = []
        for turn in (1, 1j):
            with self.draws():
                moved.append(self._checked(self.r + turn * step * direction)[0] - self.mean)
        return (moved[0] - 1j * moved[1]) / (2 * step)

    def any_slopes(self) -> Tensor:
        """∂mean/∂r of each entry. Random signs average out what other entries add to it."""
        if self.slopes is not None:
            return self.slopes
        signs = _signs(*self.r.shape[1:], self.r.device)
        return self._along(signs).real * signs

    def probed_jacobian(self) -> Tensor:
        """The summed Jacobian, from a probe of each antenna."""
        signs = _signs(self.r.shape[1], 1, self.r.device)
        antennas = torch.eye(self.r.shape[-1], device=self.r.device)
        return torch.stack([(self._along(signs * each) * signs).sum(1) for each in antennas], 1)


@lru_cache(maxsize=8)
def _signs(columns: int, antennas: int, device: torch.device) -> Tensor:
    """The same for every frame, so that no list depends on the batch."""
    with torch.inference_mode(False):
        bits = seeding.random_bits((columns, antennas), seeding.generator("onsager probe"))
        return (1.0 - 2 * bits).to(device)
