"""Blind fits of up to three antipodal sources to a slot, by clustering its samples.

The equations are those of J. Liu and X. Wang, "Unsourced multiple access based on sparse Tanner
graph", IEEE JSAC, 2022. Each source ends in a reference symbol of 1.

Samples are real, [slots, symbols, width], with the real and imaginary part of each antenna side
by side, and in units in which a complex noise sample has variance 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.bilinear.clustering import kmeans, squared_distances
from diffura.inference.bilinear.separation import detect_signs, sign
from diffura.kernels import use_kernels

#: The most sources that can be fitted to one slot.
MAX_ORDER = 3


class SlotFits(NamedTuple):
    """The same number of sources, fitted to each of some slots."""

    signs: Tensor  #: ±1 [slots, sources, symbols]
    gains: Tensor  #: [slots, sources, width]
    statistic: Tensor  #: [slots]: the energy left over, relative to the mean energy of noise


def fit_slots(
    samples: Tensor, sources: int, restarts: int, refits: int = 0, wanted: Tensor | None = None
) -> SlotFits:
    """Fit `sources` sources to each slot; only the fits that are `wanted` (bool [slots]) need hold.

    `restarts` is for the k-means on the folded columns. Each of `refits` sweeps estimates the
    channels again, by (18) on what the other sources leave.
    """
    if use_kernels(samples):
        from diffura.inference.fused import cluster_fits_kernel

        wanted = samples.new_ones(len(samples), dtype=torch.bool) if wanted is None else wanted
        arrays = cluster_fits_kernel.fit_slots(
            samples.contiguous().numpy(), sources, restarts, refits, wanted.numpy()
        )
        return SlotFits(*map(torch.from_numpy, arrays))
    if sources == 0:
        return _tested(samples, samples.mT[:, :0], samples[:, :0])
    if sources == 1:
        signs = sign(samples[:, -1:] @ samples.mT)  # (17)
        return _tested(samples, signs, signs @ samples / samples.shape[1])  # (18)
    pairs = _centre_pairs(samples, sources, restarts)
    fits = fit_signs(samples, pairs[:, 0] if sources == 2 else _single_channels(pairs))
    signs, gains = fits.signs, fits.gains
    for source in list(range(sources)) * refits:
        error = signs[:, source, None] @ (samples - signs.mT @ gains) / samples.shape[1]
        gains = gains + torch.nn.functional.pad(error, (0, 0, source, sources - 1 - source))
    return _tested(samples, signs, gains) if refits else fits


def fit_signs(samples: Tensor, gains: Tensor) -> SlotFits:
    """Detect the sources that came through the channels `gains`, (28) and (37)."""
    signs = detect_signs(samples[:, :-1], gains)
    return _tested(samples, torch.nn.functional.pad(signs, (0, 1), value=1), gains)


def _tested(samples: Tensor, signs: Tensor, gains: Tensor) -> SlotFits:
    # (12), (20), (29) and (38), each divided by its mean 2(M + 1)Na on noise
    return SlotFits(signs, gains, 2 * (samples - signs.mT @ gains).square().mean((1, 2)))


def _centre_pairs(samples: Tensor, sources: int, restarts: int) -> Tensor:
    """The sets Q of Algorithms 2(a) and 2(b): [slots, 1 or 3, 2, width]."""
    clusters = 2 ** (sources - 1)
    fold = sign(samples[..., ::2]).repeat_interleave(2, -1)
    centres, labels = kmeans(fold * samples, clusters, restarts)  # (26)
    own = labels[:, -1:]  # J_1 is the cluster of the reference column
    total = fold[:, -1:] * centres.take_along_dim(own[..., None], 1)  # (27), (33)

    others = (own + torch.arange(1, clusters, device=own.device)) % clusters
    members = (labels[:, None] == others[..., None]).flatten(0, 1)
    halves = ((samples + total) / 2).repeat_interleave(clusters - 1, 0)
    return kmeans(halves, 2, members=members).centres.unflatten(0, (-1, clusters - 1))


def _single_channels(pairs: Tensor) -> Tensor:
    """From each pair, the entry that is not a sum of entries of the other two, (34)-(36)."""
    sums = (pairs.roll(1, 1)[:, :, :, None] + pairs.roll(2, 1)[:, :, None]).flatten(2, 3)
    is_sum = squared_distances(pairs, sums).amin(-1).argmin(-1)
    return pairs.take_along_dim(1 - is_sum[..., None, None], 2).squeeze(2)
