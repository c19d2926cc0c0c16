"""The baselines of Section V-C. They are told what was sent, so they are not receivers to use."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from diffura.analysis.density_evolution import MAX_ORDER
from diffura.errors import DiffuraError, require_int
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames
from diffura.schemes.tanner.base import SlotReceiver
from diffura.schemes.tanner.edges import at_edges, count_edges, edges_of
from diffura.schemes.tanner.estimators import SlotFits, fit_signs
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.lists import Found, fingerprints, first_equal
from diffura.schemes.tanner.peeling import Peeling
from diffura.schemes.tanner.receiver import PeelingReceiver


class Genie(SlotReceiver, ABC):
    """A baseline that is called as `genie(y, n0, frames)`."""

    def decode(self, y: Tensor, n0: float, frames: Frames | None = None) -> Decoded:
        """Decode with a look at `frames`."""
        if frames is None:
            raise DiffuraError(
                f"{type(self).__name__} is a genie and works on simulated frames only; "
                "use receiver=paper, learned or enhanced"
            )
        slots = self.slots(y, n0)
        gains = self.in_slot_units(frames.gains, n0).to(slots)
        # Equal messages merge into one word with the sum of their channels.
        first = first_equal(fingerprints(frames.bits))
        gains = torch.zeros_like(gains).scatter_add(1, first[..., None].expand_as(gains), gains)
        sent = Found(frames.bits > 0, gains, first == torch.arange(first.shape[1], device=y.device))
        edges = edges_of(self.graph.slot_map(y.device).patterns(frames.bits), self.graph.slots)
        return self.listed(self.find_knowing(slots, sent, edges), n0)

    @abstractmethod
    def find_knowing(self, slots: Tensor, sent: Found, edges: Tensor) -> Found:
        """`find`, given the words that were `sent`, and their `edges`."""


class IdealPeeling(Genie):
    """Peeling on the frame's own graph, where a slot with up to `order` words never fails."""

    def __init__(
        self, graph: SlotGraph, antennas: int, users: int | None = None, *, order: int = 3
    ) -> None:
        super().__init__(graph, antennas, users)
        self.order = require_int("receiver.order", order, 1, MAX_ORDER)

    def find_knowing(self, slots: Tensor, sent: Found, edges: Tensor) -> Found:
        """The words that peeling reaches; the samples play no part."""
        left = sent.valid.flatten()
        while True:
            load = at_edges(count_edges(edges, left[:, None], slots.shape[:2].numel()), edges)
            reached = left & ((load <= self.order) & (edges >= 0)).any(-1)
            if not reached.any():
                return sent._replace(valid=sent.valid & ~left.view_as(sent.valid))
            left = left & ~reached


class KnownChannels(Genie, PeelingReceiver):
    """The paper's decoder, given the channels of the words that are still in each slot."""

    def find_knowing(self, slots: Tensor, sent: Found, edges: Tensor) -> Found:
        """Signs by (28) and (37), and the same tests as the blind decoder."""
        told = _Told(sent, edges, slots.shape[:2].numel())
        return self.peel(slots, told.estimate).result()


class _Told:
    """The sent words that a `Peeling` has not found yet, by slot."""

    def __init__(self, sent: Found, edges: Tensor, rows: int) -> None:
        frames, users = sent.valid.shape
        self.frame = torch.arange(frames * users, device=edges.device) // users
        self.keys, self.gains = fingerprints(sent.bits).flatten(), sent.gains.flatten(0, 1)
        self.edges, self.left, self.rows = edges, sent.valid.flatten(), rows

    def estimate(
        self, peeling: Peeling, rows: Tensor, samples: Tensor, words: int, wanted: Tensor
    ) -> SlotFits:
        """An `Estimator` whose fit can pass only if it has as many words as the slot."""
        if words == 0:  # a pass begins
            self._update(peeling)
        places = self.start[rows, None] + torch.arange(words, device=rows.device)
        fits = fit_signs(samples, self.gains[self.members[places % len(self.members)]])
        return fits._replace(
            statistic=fits.statistic.masked_fill(self.load[rows] != words, math.inf)
        )

    def _update(self, peeling: Peeling) -> None:
        for last in peeling.passes[-1:]:
            keys = fingerprints(last.bits).masked_fill(~last.taken, -1).flatten()
            frame = (last.rows // peeling.slots)[:, None].expand_as(last.taken).flatten()
            first = first_equal(torch.cat([keys, self.keys]), torch.cat([frame, self.frame]))
            self.left = self.left & (first[len(keys) :] >= len(keys))
        self.load = count_edges(self.edges, self.left[:, None], self.rows)
        self.start = self.load.cumsum(0) - self.load
        edges = self.edges.masked_fill((self.edges < 0) | ~self.left[:, None], self.rows)
        self.members = edges.flatten().argsort(stable=True) // edges.shape[1]
