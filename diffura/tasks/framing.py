"""Cutting the captures of `task=decode` into frames, and finding where they begin."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from diffura.errors import DiffuraWarning
from diffura.evaluation.reporting import say
from diffura.io.raw import Capture
from diffura.schemes.blind import BlindDecoder, Known
from diffura.schemes.blind.frame_start import likely_starts, nearest_start, part_edges

#: Two starts tie if their words leave powers that differ by less than this many of its deviations.
TIE = 0.5


def frames_of(
    captures: list[Capture], decoder: BlindDecoder, known: Known, search: bool
) -> Iterator[tuple[int, Tensor]]:
    """Each frame's first sample in the file, and the frame, complex [channel_uses, antennas]."""
    uses = decoder.link.channel_uses
    search = search and any(len(each.samples) > uses for each in captures)
    edges = part_edges(decoder.link) if search else []
    left_out = 0
    for start, samples in captures:
        searched = search and len(samples) > uses
        offset = _find_offset(Capture(start, samples), edges, decoder, known) if searched else 0
        places = range(offset, len(samples) - uses + 1, uses)
        left_out += len(samples) - uses * len(places)
        for place in places:
            yield start + place, torch.from_numpy(samples[place : place + uses])
    if left_out:
        say(
            f"# {left_out} samples lie outside the frames; task.start and task.samples pick a range"
        )


def _find_offset(capture: Capture, edges: list[int], decoder: BlindDecoder, known: Known) -> int:
    """Of the likely starts and the first sample, the one whose words fit the most energy."""
    samples, uses = capture.samples, edges[-1]
    starts = likely_starts(samples, edges)
    if not starts:
        return 0
    plain = nearest_start(0, starts[0], len(samples), uses)
    fallback = starts[0] if len(samples) % uses else plain
    starts = list(dict.fromkeys([*starts, plain]))
    frames = [torch.from_numpy(samples[start : start + uses]) for start in starts]
    peak = np.abs(samples).max()
    energies = np.array([float((y / peak).abs().square().sum()) for y in frames])
    fitted = energies * [decoder.trial(y, known) for y in frames]
    if not fitted.any():
        return fallback % uses
    best, second = np.argsort(-fitted, kind="stable")[:2]
    deviation = (energies[best] - fitted[best]) / math.sqrt(frames[best].numel())
    if fitted[second] > 0 and fitted[best] - fitted[second] < TIE * deviation:
        one, other = (capture.start + starts[each] % uses for each in (best, second))
        message = (
            f"frames from sample {one} and from sample {other} fit the signal about equally well, "
            f"and may give different messages; taking {one}. Give task.start if you know it"
        )
        warnings.warn(message, DiffuraWarning, stacklevel=2)
    return starts[best] % uses
