"""Blind separation of antipodal sources: samples = signs.mT @ gains + noise, all real."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.bits import int_to_bits
from diffura.inference.bilinear.clustering import squared_distances

#: Filters that agree more than this have found the same source.
_SAME_FILTER = 0.9
_JOINT_ITERATIONS = 4


def detect_signs(samples: Tensor, gains: Tensor) -> Tensor:
    """The jointly most likely signs of each sample, by trying all of them.

    [..., samples, dimensions] and [..., sources, dimensions] -> ±1 [..., sources, samples].
    """
    sources = gains.shape[-2]
    choices = 2 * int_to_bits(torch.arange(2**sources, device=gains.device), sources) - 1
    choices = choices.to(gains.dtype)
    return choices[squared_distances(samples, choices @ gains).argmin(-1)].mT


class Whitened(NamedTuple):
    """Sets of samples, and their principal components: white = samples @ axes / √variances."""

    samples: Tensor  #: [sets, samples, dimensions]
    white: Tensor  #: [sets, samples, dimensions]
    axes: Tensor  #: [sets, dimensions, dimensions], in the columns
    variances: Tensor  #: [sets, 1, dimensions], rising
    signal: Tensor  #: bool [sets, 1, dimensions]: whether a component stands out of the noise
    powers: Tensor  #: [sets, 1, dimensions]: the variances without the ridge


def whiten(samples: Tensor, noise: float) -> Whitened:
    """Whiten each set of `samples`, which hold white noise of this variance in each dimension.

    A ridge damps the directions that hold only noise, the more so as the dimensions approach the
    samples, where any signs could be fitted.
    """
    count, dimensions = samples.shape[-2:]
    powers, axes = torch.linalg.eigh(samples.mT.double() @ samples.double() / count)
    powers, axes = powers.clamp_min(0).to(samples.dtype)[:, None], axes.to(samples.dtype)
    signal = powers > noise * (1 + (dimensions / count) ** 0.5) ** 2  # Marchenko-Pastur edge
    variances = powers + 4 * noise * dimensions / count
    return Whitened(samples, samples @ axes * variances.rsqrt(), axes, variances, signal, powers)


def differentiable(sets: Whitened, samples: Tensor) -> Whitened:
    """The same values, with the gradient of `white` in `samples`, which differ by a constant.

    It is that of the whitening that turns the components least. The eigenvectors' own gradient is
    infinite where two variances meet.
    """
    change = (samples - samples.detach()) @ sets.axes * sets.variances.rsqrt()
    half = sets.white.mT @ change / (2 * samples.shape[-2])  # of the change in the covariance
    return sets._replace(white=sets.white + change - sets.white @ (half + half.mT))


def extract_sources(white: Tensor, starts: Tensor, sharpness: Tensor, correction: Tensor) -> Tensor:
    """Turn each start into a unit filter whose output is close to ±1: one source, if it works.

    This is one-unit FastICA with tanh(sharpness u), whose Newton term is scaled by `correction`;
    both are [iterations]. [..., samples, dimensions] and [..., starts, dimensions] -> the latter.
    """
    filters = torch.nn.functional.normalize(starts, dim=-1)
    columns, rows = white.mT.contiguous(), white / white.shape[-2]
    for gain, newton in zip(sharpness, correction, strict=True):
        soft = torch.tanh((gain * filters) @ columns)
        slope = gain * (1 - soft.norm(dim=-1, keepdim=True).square() / soft.shape[-1])
        filters = torch.nn.functional.normalize(soft @ rows - newton * slope * filters, dim=-1)
    return filters


def fit_sources(samples: Tensor, signs: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """Alternate least-squares gains with jointly most likely signs; return signs and the residual.

    `samples` is [..., samples, dimensions], and `signs` [..., sources, samples] is the start.
    """
    ridge = 1e-2 * torch.eye(signs.shape[-2], dtype=signs.dtype, device=signs.device)

    def least_squares(signs: Tensor) -> Tensor:
        # `solve` would wait for a device, to see whether the matrix was singular.
        return torch.linalg.solve_ex(signs @ signs.mT + ridge, signs @ samples).result

    for _ in range(iterations):
        signs = detect_signs(samples, least_squares(signs))
    return signs, samples - signs.mT @ least_squares(signs)


def best_outputs(outputs: Tensor, filters: Tensor, count: int) -> Tensor:
    """The signs from the `count` distinct filters of each set whose output is most nearly ±1.

    [sets, starts, samples] and [sets, starts, dimensions] -> [sets, count, samples].
    """
    quality = outputs.abs().mean(-1)
    beaten = ((filters @ filters.mT).abs() > _SAME_FILTER) & (quality[..., None] < quality[:, None])
    best = quality.masked_fill(beaten.any(-1), 0).topk(min(count, quality.shape[1])).indices
    return sign(outputs.take_along_dim(best[..., None], 1))


def joint_fits(samples: Tensor, seeds: Tensor, directions: Tensor) -> Tensor:
    """Fit 2, 3, ... sources jointly to each set; return the signs of each size's best fit.

    Each fit grows from one of `seeds` [sets, starts, samples]. A further source starts from the
    residual's signs along one of `directions` [sizes, starts, dimensions].
    """
    samples, signs, fits = samples[:, None], seeds[:, :, None], [seeds[:, :0]]
    _, rest = fit_sources(samples, signs, 0)
    for direction in directions:
        leaning = rest.mT @ (rest @ direction[..., None])  # towards the strongest direction left
        signs = torch.cat([signs, sign(rest @ leaning).mT], 2)
        signs, rest = fit_sources(samples, signs, _JOINT_ITERATIONS)
        best = rest.square().sum((2, 3)).argmin(1)
        fits.append(signs.take_along_dim(best[:, None, None, None], 1)[:, 0])
    return torch.cat(fits, 1)


def sign(values: Tensor) -> Tensor:
    """-1 below zero, and 1 from there on."""
    return 1 - 2 * (values < 0).to(values.dtype)
