"""The baselines of Section V-C. They are told what was sent, so they are not receivers to use."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from diffura.analysis.density_evolution import MAX_ORDER
from diffura.errors import DiffuraError, require_int
from diffura.schemes.base import Decoded
from diffura.schemes.link import Frames
from diffura.schemes.tanner.base import Found, SlotReceiver
from diffura.schemes.tanner.estimators import SlotFits, fit_signs
from diffura.schemes.tanner.graph import SlotGraph, index_tensor, signs_of, words_of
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
        gains = torch.view_as_real(frames.gains).flatten(-2).to(slots)
        gains = gains * (self.graph.amplitude / math.sqrt(n0))
        found = []
        for each, bits, channels in zip(slots, frames.bits, gains, strict=True):
            # Equal messages merge into one word with the sum of their channels.
            distinct, inverse = bits.unique(dim=0, return_inverse=True)
            merged = torch.zeros_like(channels[: len(distinct)]).index_add(0, inverse, channels)
            found.append(self.find_knowing(each, distinct, merged))
        return self.listed(found, n0)

    @abstractmethod
    def find_knowing(self, slots: Tensor, bits: Tensor, gains: Tensor) -> Found:
        """`find`, given the sent `bits` [words, message_bits] and `gains` [words, 2 antennas]."""


class IdealPeeling(Genie):
    """Peeling on the frame's own graph, where a slot with up to `order` words never fails."""

    def __init__(
        self, graph: SlotGraph, antennas: int, users: int | None = None, *, order: int = 3
    ) -> None:
        super().__init__(graph, antennas, users)
        self.order = require_int("receiver.order", order, 1, MAX_ORDER)

    def find_knowing(self, slots: Tensor, bits: Tensor, gains: Tensor) -> Found:
        """The words that peeling reaches; the samples play no part."""
        words, slot_map = words_of(bits), self.graph.slot_map()
        left = slot_map.members(words)
        waiting, reached = list(range(len(left))), []
        while waiting:
            members = left[waiting.pop()]
            for user in sorted(members) if len(members) <= self.order else ():
                reached.append(user)
                for slot in slot_map(words[user]):
                    left[slot].remove(user)
                    waiting.append(slot)
        index = index_tensor(reached, bits.device)
        return Found(signs_of(bits[index]), gains[index])


class KnownChannels(Genie, PeelingReceiver):
    """The paper's decoder, given the channels of the words that are still in each slot."""

    def find_knowing(self, slots: Tensor, bits: Tensor, gains: Tensor) -> Found:
        """Signs by (28) and (37), and the same tests as the blind decoder."""
        words = words_of(bits)
        members = self.graph.slot_map().members(words)

        def estimate(peeling: Peeling, chosen: list[int], count: int) -> SlotFits:
            left = [[u for u in members[at] if words[u] not in peeling.found] for at in chosen]
            padded = [(users + [0] * count)[:count] for users in left]
            samples = peeling.residual[index_tensor(chosen, slots.device)]
            fits = fit_signs(samples, gains[index_tensor(padded, slots.device)])
            wrong = torch.tensor([len(users) != count for users in left], device=slots.device)
            return fits._replace(statistic=fits.statistic.masked_fill(wrong, math.inf))

        return self.peel(slots, estimate).result()
