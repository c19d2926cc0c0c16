"""The Tanner scheme: kernels against plain torch, and how `enhanced` grows with the slots."""

from collections.abc import Callable
from functools import partial

import torch

from benchmarks.timing import Comparison, compare
from diffura.channels import Rayleigh
from diffura.inference.bilinear.cluster_fits import fit_slots
from diffura.kernels import plain_torch
from diffura.schemes.tanner import (
    EnhancedReceiver,
    PeelingReceiver,
    SlotGraph,
    TannerEncoder,
    TannerLink,
)


def _against_torch(what: str, work: Callable[[], object]) -> Comparison:
    return compare(what, "plain torch", plain_torch()(work), work)


def _enhanced(slots: int, count: int) -> Callable[[], object]:
    """Decoding `count` frames with two users a slot."""
    graph = SlotGraph(slots=slots)
    link = TannerLink(TannerEncoder(graph), Rayleigh(4), EnhancedReceiver(graph, 4), 2 * slots)
    return partial(link.receive, link.simulate(16.08, range(count)))


def growth() -> Comparison:
    """One long frame against as many slots in short ones: 1 if linear, and 1/8 if quadratic."""
    long, short = _enhanced(2000, 1), _enhanced(250, 8)
    return compare("Tanner enhanced, 2000 slots", "8 frames of 250", short, long, rounds=1)


def measure() -> list[Comparison]:
    """At the default point: 56 users, 40 slots, 4 antennas."""
    graph = SlotGraph()
    receiver = PeelingReceiver(graph, 4, 56)
    frames = TannerLink(TannerEncoder(graph), Rayleigh(4), receiver, 56).simulate(16.08, range(4))
    slots = receiver.slots(frames.y, frames.n0)[0]
    with torch.no_grad():
        return [
            _against_torch("triple-ton fits of 40 slots", partial(fit_slots, slots, 3, 10)),
            _against_torch("4 frames of Tanner decoder 3", partial(receiver, frames.y, frames.n0)),
            growth(),
        ]
