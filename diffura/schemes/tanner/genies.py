"""The baselines of Section V-C. They are told what was sent, so they are not receivers to use."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from diffura.analysis.density_evolution import MAX_ORDER
from diffura.errors import DiffuraError, require_int
from diffura.inference.bilinear.cluster_fits import SlotFits, fit_signs
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.lists import first_equal, message_keys
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames
from diffura.schemes.tanner.base import NOISE, Found, SlotReceiver
from diffura.schemes.tanner.edges import add_messages, at_edges, count_edges, edges_of
from diffura.schemes.tanner.graph import SlotGraph, signs_of
from diffura.schemes.tanner.paper.peeling import Peeling
from diffura.schemes.tanner.paper.receiver import PeelingReceiver


class Genie(SlotReceiver, ABC):
    """A baseline that is called as `genie(y, n0, frames)`."""

    def decode(self, y: Tensor, n0: float, frames: Frames | None = None) -> Decoded:
        """Decode with a look at `frames`."""
        if frames is None:
            raise DiffuraError(
                f"{type(self).__name__} is a genie and works on simulated frames only; "
                "use receiver=paper, learned or enhanced"
            )
        gains = self.in_slot_units(frames.gains, n0).to(y.real)
        # Equal messages merge into one message with the sum of their channels.
        first = first_equal(message_keys(frames.bits))
        gains = torch.zeros_like(gains).scatter_add(1, first[..., None].expand_as(gains), gains)
        sent = Found(frames.bits > 0, gains, first == torch.arange(first.shape[1], device=y.device))
        edges = edges_of(self.graph.slot_map(y.device).patterns(frames.bits), self.graph.slots)
        return self._decoded(lambda slots: self.find_knowing(slots, sent, edges), y, n0)

    @abstractmethod
    def find_knowing(self, slots: Tensor, sent: Found, edges: Tensor) -> Found:
        """`find`, given the messages that were `sent`, and their `edges`."""


class IdealPeeling(Genie):
    """Peeling on the frame's own graph, where a slot with up to `order` messages never fails."""

    def __init__(
        self, graph: SlotGraph, antennas: int, users: int | None = None, *, order: int = 3
    ) -> None:
        super().__init__(graph, antennas, users)
        self.order = require_int("receiver.order", order, 1, MAX_ORDER)

    def find_knowing(self, slots: Tensor, sent: Found, edges: Tensor) -> Found:
        """The messages that peeling reaches; the samples play no part."""
        left = sent.valid.flatten()
        while True:
            load = at_edges(count_edges(edges, left[:, None], slots.shape[:2].numel()), edges)
            reached = left & ((load <= self.order) & (edges >= 0)).any(-1)
            if not reached.any():
                return sent._replace(valid=sent.valid & ~left.view_as(sent.valid))
            left = left & ~reached
            if watched():
                report(self._snapshot(slots[0], sent, edges, sent.valid[0] & ~left))

    def _snapshot(self, slots: Tensor, sent: Found, edges: Tensor, found: Tensor) -> Snapshot:
        bits, gains, edges = sent.bits[0, found], sent.gains[0, found], edges[found]
        rest = add_messages(slots.clone(), signs_of(bits, slots.dtype), -gains, edges)
        energy = rest.square().mean() / NOISE
        return Snapshot("ideal peeling", energy, len(bits), (edges[:, -1], gains), bits, bits)


class KnownChannels(Genie, PeelingReceiver):
    """The paper's decoder, given the channels of the messages that are still in each slot."""

    def find_knowing(self, slots: Tensor, sent: Found, edges: Tensor) -> Found:
        """Signs by (28) and (37), and the same tests as the blind decoder."""
        told = _Told(sent, edges, slots.shape[:2].numel())
        return self.peel(slots, told.estimate).result()


class _Told:
    """The sent messages that a `Peeling` has not found yet, by slot."""

    def __init__(self, sent: Found, edges: Tensor, rows: int) -> None:
        frame = torch.arange(len(sent.valid), device=edges.device)[:, None]
        self.keys, self.gains = (
            (message_keys(sent.bits) ^ frame).flatten(),
            sent.gains.flatten(0, 1),
        )
        self.edges, self.left, self.rows = edges, sent.valid.flatten(), rows

    def estimate(
        self, peeling: Peeling, rows: Tensor, samples: Tensor, size: int, wanted: Tensor
    ) -> SlotFits:
        """An `Estimator` whose fit can pass only if it has as many messages as the slot."""
        if size == 0:  # a pass begins
            self._update(peeling)
        places = self.start[rows, None] + torch.arange(size, device=rows.device)
        fits = fit_signs(samples, self.gains[self.members[places % len(self.members)]])
        return fits._replace(
            statistic=fits.statistic.masked_fill(self.load[rows] != size, math.inf)
        )

    def _update(self, peeling: Peeling) -> None:
        for last in peeling.passes[-1:]:
            keys = message_keys(last.bits) ^ (last.rows // peeling.slots)[:, None]
            keys = keys.masked_fill(~last.taken, -1).flatten()
            self.left = self.left & (
                first_equal(torch.cat([keys, self.keys]))[len(keys) :] >= len(keys)
            )
        self.load = count_edges(self.edges, self.left[:, None], self.rows)
        self.start = self.load.cumsum(0) - self.load
        edges = self.edges.masked_fill((self.edges < 0) | ~self.left[:, None], self.rows)
        self.members = edges.flatten().argsort(stable=True) // edges.shape[1]
