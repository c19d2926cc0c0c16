"""The parts of an AMP step around the codebook and the denoiser, fused, for one frame."""

from typing import Any

import numpy as np

from diffura.kernels.compiler import f32, kernel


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
