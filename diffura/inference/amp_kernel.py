"""The steps of `MMVAMP` on one frame, fused, and in place on NumPy arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffura.codebooks import Codebook
from diffura.codebooks.operators_kernel import array_operator
from diffura.inference.amp_response import AMPResponse
from diffura.inference.denoisers import Denoiser
from diffura.kernels.compiler import f32, kernel


def run(
    codebook: Codebook,
    denoiser: Denoiser,
    y: Tensor,
    n0: Tensor,
    prior: Tensor,
    state: Any,
    schedule: Iterable[tuple[Sequence[float], float]],
    response: AMPResponse | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The next `AMPState`'s first fields; `schedule` has each step's constants and tolerance."""
    columns, antennas, floor = codebook.columns, y.shape[-1], float(n0) / 4
    operator, received = array_operator(codebook, antennas, denoiser.real), _copy(y)
    if state is None:
        observation = np.zeros((antennas, columns), np.complex64)
        z, damped, energy = _copy(y), _copy(y), np.zeros(antennas, np.float32)
    else:
        observation, operator.x[:, :columns] = _copy(state.observation.mT), _copy(state.mean.mT)
        z, damped, energy = map(_copy, (state.residual, state.damped_residual, state.energy))
    observed, mean = observation.view(np.float32), operator.x.view(np.float32)
    priors = _copy(prior.expand(1, columns))
    denoise, adapt = denoiser.bound_kernel(antennas), None
    if response is not None:
        load = float((-prior).sigmoid().mean()) * columns / codebook.rows
        adapt = response.bound_kernel(float(n0), denoiser.energy, load)
    for index, (constants, tolerance) in enumerate(schedule):
        first = state is None and index == 0
        if adapt is not None:
            constants = adapt(constants, z, energy, first)
        damping, onsager, noise_scale, prior_shift = constants
        damping = 1.0 if first else damping
        mix(observed, mean, operator.adjoint(z).view(np.float32), damping)
        noise = track(z, damped, energy, damping, noise_scale, floor)
        jacobian = np.zeros((antennas, antennas), np.complex64)
        denoise(observed, mean, noise, priors + prior_shift, jacobian)
        gain = onsager / codebook.rows
        if correct(received, operator.forward(), damped, jacobian, gain, z) < tolerance:
            break
    if operator.real:  # no step read the imaginary part, which is linear in the residuals
        observation.imag = operator.adjoint(damped * np.complex64(-1j)).real[:, :columns]
    parts = (observation.T, noise, operator.x[:, :columns].T, z, damped, energy)
    return tuple(torch.from_numpy(part[None]) for part in parts)  # type: ignore[return-value]


def _copy(frame: Tensor) -> np.ndarray:
    """[1, ...] -> a C-ordered array [...] of its own."""
    return frame.detach().resolve_conj().numpy()[0].copy()


@kernel
def mix(observation: Any, mean: Any, correlation: Any, damping: float) -> None:
    """Damp mean + correlation into `observation`, in place. All are real pairs by antenna."""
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
