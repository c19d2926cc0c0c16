"""The Tanner scheme's blind slot fits, and whole frames of decoder 3, against plain torch."""

from collections.abc import Callable
from functools import partial

import torch

from benchmarks.timing import Comparison, compare
from diffura.channels import Rayleigh
from diffura.kernels import plain_torch
from diffura.schemes.tanner import PeelingReceiver, SlotGraph, TannerEncoder, TannerLink
from diffura.schemes.tanner.estimators import fit_slots


def _against_torch(what: str, work: Callable[[], object]) -> Comparison:
    return compare(what, "plain torch", plain_torch()(work), work)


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
        ]
