"""The steps of `MMVAMP` on one frame, fused, and in place on NumPy arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from diffura.codebooks import Codebook
from diffura.codebooks.operators_kernel import array_operator
from diffura.inference.amp.denoisers import Array, Denoiser
from diffura.inference.amp.onsager import mean_and_jacobian
from diffura.inference.amp.response import AMPResponse
from diffura.kernels.compiler import f32, kernel

#: A column whose mean has this share of the noise power, or less, need not be subtracted. The
#: residual then moves by about 1e-4 of its size.
NEGLIGIBLE = 1e-8


class FusedAMP:
    """One frame's state: y is complex [rows, antennas], and `prior` the LLRs [1 or columns].

    A user's `own` denoiser runs in torch, in place of the kernel of `denoiser` alone.
    """

    def __init__(
        self,
        codebook: Codebook,
        denoiser: Denoiser,
        response: AMPResponse | None,
        y: Array,
        n0: float,
        prior: Array,
        own: nn.Module | None = None,
    ) -> None:
        self.denoiser, self.own, self.y, self.n0, self.prior = denoiser, own, y.copy(), n0, prior
        self.columns, antennas = codebook.columns, y.shape[1]
        self.operator = array_operator(codebook, antennas, denoiser.real and own is None)
        self.observation = np.zeros((antennas, self.columns), self.operator.x.dtype)
        self.residual, self.damped = y.copy(), y.copy()
        self.energy, self.noise = np.zeros((2, antennas), np.float32)
        self.first, self.adapt = True, None
        if response is not None:
            load = float(expit(-prior).mean()) * self.columns / codebook.rows
            self.adapt = response.bound_kernel(n0, denoiser.energy, load)

    def resume(self, state: Any) -> None:
        """Go on from the `AMPState` of one frame."""
        observation, _, mean, *rest, _ = (part.numpy(force=True)[0] for part in state)
        if self.operator.real:
            observation, mean = observation.real, mean.real
        self.observation[:], self.operator.x[:, : self.columns] = observation.T, mean.T
        self.residual[:], self.damped[:], self.energy[:] = rest
        self.first = False

    def run(
        self,
        constants: Sequence[Sequence[float]],
        steps: range,
        tolerance: float,
        observe: Callable[[], None] | None = None,
    ) -> None:
        """Take these steps, each with its row of `constants` or the last, until they converge."""
        operator, z, damped, energy = self.operator, self.residual, self.damped, self.energy
        observed, mean = self.observation.view(np.float32), operator.x.view(np.float32)
        antennas = len(energy)
        denoise = self.denoiser.bound_kernel(antennas) if self.own is None else self._denoise
        priors, shifted_by = np.empty(self.columns, np.float32), None
        for index in steps:
            own = constants[min(index, len(constants) - 1)]
            own = own if self.adapt is None else self.adapt(own, z, energy, self.first)
            damping, onsager, noise_scale, prior_shift = own
            damping, self.first = 1.0 if self.first else damping, False
            mix(observed, mean, operator.adjoint(z).view(np.float32), damping)
            self.noise = track(z, damped, energy, damping, noise_scale, self.n0 / 4)
            if prior_shift != shifted_by:
                priors[:], shifted_by = self.prior + prior_shift, prior_shift
            jacobian = np.zeros((antennas, antennas), np.complex64)
            denoise(observed, mean, self.noise, priors, jacobian)
            signal = operator.forward(NEGLIGIBLE * min(self.noise.tolist()))
            change = correct(self.y, signal, damped, jacobian, onsager / len(z), z)
            if observe is not None:
                observe()
            if change < tolerance and index:
                break

    def _denoise(self, r: Array, mean: Array, noise: Array, prior: Array, jacobian: Array) -> None:
        """`Denoiser.fused`, by the user's module."""
        assert self.own is not None
        given = (r.view(np.complex64).T, noise, prior)
        found = mean_and_jacobian(self.own, *(torch.from_numpy(x.copy())[None] for x in given))
        rows, jacobian[:] = (each[0].numpy(force=True) for each in found)
        mean.view(np.complex64)[:, : self.columns] = rows.T

    def state(self) -> list[Tensor]:
        """The fields of its `AMPState`."""
        observation, mean = self.observation, self.operator.x[:, : self.columns]
        if self.operator.real:  # no step read the imaginary part, which is linear in the residuals
            observation, mean = observation.astype(np.complex64), mean.astype(np.complex64)
            turned = self.damped * np.complex64(-1j)
            observation.imag = self.operator.adjoint(turned)[:, : self.columns]
        estimate = (observation.T, self.noise, mean.T)
        rest = (self.residual, self.damped, self.energy, np.ones(1, np.float32))
        return [torch.from_numpy(part[None]) for part in (*estimate, *rest)]


@kernel
def mix(observation: Any, mean: Any, correlation: Any, damping: float) -> None:
    """Damp mean + correlation into `observation`, in place. All are real, by antenna."""
    weight = f32(damping)
    for t in range(len(observation)):
        row, old, new = observation[t], mean[t], correlation[t]
        for k in range(len(row)):
            row[k] += weight * (old[k] + new[k] - row[k])


@kernel
def track(
    residual: Any, damped: Any, energy: Any, damping: float, scale: float, floor: float
) -> Any:
    """Damp the residual into `damped` and its power into `energy`; returns the noise assumed."""
    rows, antennas = residual.shape
    weight, noise = f32(damping), np.empty(antennas, np.float32)
    for t in range(antennas):
        total = f32(0.0)
        for n in range(rows):
            total += residual[n, t].real ** 2 + residual[n, t].imag ** 2
            damped[n, t] += weight * (residual[n, t] - damped[n, t])
        energy[t] += weight * (total / f32(rows) - energy[t])
        noise[t] = scale * max(energy[t], floor)
    return noise


@kernel
def correct(y: Any, signal: Any, damped: Any, jacobian: Any, gain: float, residual: Any) -> Any:
    """residual = y - signal + gain · damped @ jacobian; returns its relative change."""
    rows, antennas = y.shape
    change, total = 0.0, 1e-300
    for n in range(rows):
        for t in range(antennas):
            residual[n, t] = y[n, t] - signal[n, t]
        for u in range(antennas):
            scaled = np.complex64(f32(gain) * damped[n, u])
            for t in range(antennas):
                residual[n, t] += scaled * jacobian[u, t]
        for t in range(antennas):
            step = residual[n, t] - damped[n, t]
            change += step.real**2 + step.imag**2
            total += residual[n, t].real ** 2 + residual[n, t].imag ** 2
    return change / total
