"""Where the frames of a capture may begin, from its power alone.

The power of a frame is steady within each part that users fill or leave empty as a whole, such as
a slot. Each start gets the Gaussian log-likelihood of this model: a head, frames back to back, and
a tail, every part with a variance of its own.
"""

import itertools

import numpy as np
import torch

from diffura import seeding
from diffura.schemes.link import Link

#: The random words whose zeros show the parts of a frame.
PROBES = 512
SHORTEST_PART = 8
#: A start is likely within this log-likelihood of the best; the best few always are.
MARGIN = 10
FEWEST, MOST = 3, 12
#: A capture of whole frames begins at its first sample, unless another start leads by this much.
LEAD = 30


@torch.no_grad()
def part_edges(link: Link) -> list[int]:
    """0, each sample at which some codeword turns on or off, and the frame's length."""
    source, turns = seeding.generator("probe"), np.zeros(link.channel_uses - 1, bool)
    for _ in range(PROBES // 32):
        bits = seeding.random_bits((1, 32, link.message_bits), source).to(link.device)
        on = link.encoder(bits)[0] != 0
        turns |= (on[:, 1:] != on[:, :-1]).any(0).cpu().numpy()
    edges = [0, *(np.flatnonzero(turns) + 1).tolist(), link.channel_uses]
    lengths = np.diff(edges)
    long = lengths >= SHORTEST_PART  # short parts count as one with their short neighbours
    return [0, *itertools.compress(edges[1:-1], long[:-1] | long[1:]), link.channel_uses]


def likely_starts(samples: np.ndarray, edges: list[int]) -> list[int]:
    """Starts of the strongest frame of complex [samples, antennas], the likeliest first.

    No two differ by whole frames. The list is empty if the capture is plainly whole frames.
    """
    (length, antennas), uses = samples.shape, edges[-1]
    peak = np.abs(samples).max()
    if length == uses or peak == 0:
        return []
    powers = (np.abs(samples / peak) ** 2).mean(1)
    energy = np.concatenate([[0], np.cumsum(powers / powers.mean())])
    by_start = _log_likelihoods(energy, edges, antennas)
    by_offset = np.pad(by_start, (0, -len(by_start) % uses), constant_values=-np.inf)
    by_offset = by_offset.reshape(-1, uses).max(0)
    if length % uses == 0 and by_offset.max() - by_offset[0] < LEAD:
        return []
    ranked = np.argsort(-by_offset, kind="stable")[: min(MOST, len(by_start))]
    offsets = ranked[: max(FEWEST, int((by_offset[ranked] > by_offset.max() - MARGIN).sum()))]
    starts = np.arange(offsets[0], length - uses + 1, uses)
    strongest = int(starts[(energy[starts + uses] - energy[starts]).argmax()])
    return [nearest_start(int(offset), strongest, length, uses) for offset in offsets]


def nearest_start(offset: int, place: int, length: int, uses: int) -> int:
    """The start nearest to `place` of the frames that follow each other from `offset`."""
    frame = min(max(round((place - offset) / uses), 0), (length - offset) // uses - 1)
    return offset + frame * uses


def _log_likelihoods(energy: np.ndarray, edges: list[int], antennas: int) -> np.ndarray:
    """For each start of the first frame, with the best number of frames; `energy` is cumulative."""
    length, uses = len(energy) - 1, edges[-1]

    def part(energies: np.ndarray, size: np.ndarray | np.integer | int) -> np.ndarray:
        """A variance that is fitted costs 1, by Akaike's criterion."""
        return -antennas * size * np.log(energies / np.maximum(size, 1) + 1e-6) - np.sign(size)

    starts = np.arange(length - uses + 1)
    sliding = {size: part(energy[size:] - energy[:-size], size) for size in set(np.diff(edges))}
    frame = np.zeros(len(starts))
    for edge, size in zip(edges, np.diff(edges), strict=False):
        frame += sliding[size][edge : edge + len(starts)]
    onward = frame + part(energy[-1] - energy[uses:], starts[::-1])  # this frame, then the tail
    for stop in range(len(starts) - uses, 0, -uses):  # or this frame, then more of them
        these = slice(max(stop - uses, 0), stop)
        more = frame[these] + onward[these.start + uses : stop + uses]
        onward[these] = np.maximum(onward[these], more)
    return part(energy[starts], starts) + onward
