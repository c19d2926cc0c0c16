"""What real radios add to a channel: carrier offsets, impulsive noise and a coarse converter."""

import math
import warnings
from functools import cache

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from diffura.errors import DiffuraWarning

MAX_ADC_BITS = 12
#: A signal with a larger `kurtosis` is sparse: it has three times that of a Gaussian.
SPARSE = 6.0
#: The share of a sparse signal's energy that may lie beyond the converter's range unremarked.
_CLIPPED = 0.1


def rotate(x: Tensor, offsets: Tensor) -> Tensor:
    """Turn x [frames, users, uses] by each user's offset [frames, users], in cycles a frame."""
    time = torch.arange(x.shape[-1], dtype=x.real.dtype, device=x.device) / x.shape[-1]
    angle = 2 * math.pi * offsets[..., None].to(time) * time
    return x * torch.complex(angle.cos(), angle.sin())


def impulse_envelope(
    shape: tuple[int, ...], probability: float, excess_db: float, source: torch.Generator
) -> Tensor:
    """The deviation of Bernoulli-Gaussian noise in each sample. Its mean square is 1."""
    excess = 10 ** (excess_db / 10)
    hit = torch.rand(shape, generator=source, device="cpu") < probability
    return ((1 + (excess - 1) * hit) / (1 + (excess - 1) * probability)).sqrt()


@cache
def quantiser_step(bits: int) -> float:
    """The step of the uniform quantiser with the least squared error on N(0, 1) (Max, 1960)."""
    levels = np.arange(2 ** (bits - 1)) + 0.5

    def error(step: float) -> float:
        edges = np.append(step * (levels - 0.5), np.inf)
        mass = np.diff(special.ndtr(edges))
        moment = -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi)
        return float(1 + 2 * np.sum((step * levels) ** 2 * mass - 2 * step * levels * moment))

    bounds = (2 / 2**bits, 12 / 2**bits)
    return float(optimize.minimize_scalar(error, bounds=bounds, options={"xatol": 1e-8}).x)


def kurtosis(signal: Tensor) -> Tensor:
    """E|s|⁴ / (E|s|²)² for each frame and antenna of [frames, uses, antennas]; 0 for silence."""
    power = signal.detach().abs().square()
    return (power / power.mean(-2, keepdim=True).clamp_min(1e-30)).square().mean(-2, keepdim=True)


def quantise(y: Tensor, bits: int, signal: Tensor | None = None, back_off: bool = True) -> Tensor:
    """I and Q of y [frames, uses, antennas] in `bits` bits each, behind a gain control.

    The step follows the power of each frame at each antenna. Where the noise-free `signal` in y
    is sparse, the control backs off until its peaks fit. Gradients pass straight through.
    """
    parts = torch.view_as_real(y)
    exact, half = parts.detach(), 2 ** (bits - 1)
    step = quantiser_step(bits) * exact.square().mean((-3, -1), keepdim=True).sqrt()
    if signal is not None:
        sizes = torch.view_as_real(signal.detach().resolve_conj()).abs()
        sparse = kurtosis(signal)[..., None] > SPARSE
        if back_off:
            fitting = sizes.amax((-3, -1), keepdim=True) / (half - 0.5)
            step = torch.where(sparse, step.maximum(fitting), step)
        else:
            _warn_of_clipping(sizes * sparse, (half - 0.5) * step, bits)
    level = (exact / step.clamp_min(1e-30)).floor().clamp(-half, half - 1) + 0.5
    return torch.view_as_complex(step * level + (parts - exact))


def _warn_of_clipping(sizes: Tensor, largest: Tensor, bits: int) -> None:
    clipped = (sizes - largest).clamp_min(0).square().sum((-3, -1))
    if (clipped > _CLIPPED * sizes.square().sum((-3, -1))).any():
        message = (
            f"with channel.adc_bits={bits} the converter has too few levels to back off, and clips "
            "this sparse signal; errors may then rise with Eb/N0"
        )
        warnings.warn(message, DiffuraWarning, stacklevel=2)
