"""What one step of the enhanced receiver hands to the next, and what it shows of itself."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.slot_map import SlotMap
from diffura.iteration import Snapshot
from diffura.schemes.tanner.base import NOISE, Found
from diffura.schemes.tanner.enhanced.decoded_list import DecodedList, Messages
from diffura.schemes.tanner.enhanced.shortlists import Guesses
from diffura.schemes.tanner.graph import signs_of, words_of

#: A slot is searched if its energy is this many standard deviations above that of noise.
_BUSY = 2.0


class FrameAttempt(NamedTuple):
    """One step on one frame, with its soft values."""

    slots: Tensor  #: int64 [slots]
    outputs: Tensor  #: [slots, starts, symbols] of the filters, differentiable
    words: list[int]  #: dec(b) of the guesses whose pattern fits
    signs: Tensor  #: ±1 [messages, symbols]
    evidence: Tensor  #: [messages]


class Attempt(NamedTuple):
    """One step on the frames that were still searched, with its soft values."""

    frames: Tensor  #: int64 [frames]: their numbers in the batch
    searched: Tensor  #: int64 [frames, busy]: the slots, with -1 for padding
    outputs: Tensor  #: [frames, busy, starts, symbols] of the filters, differentiable
    words: Messages  #: the new guesses whose pattern fits
    evidence: Tensor  #: [frames, messages]

    def of_frame(self, place: int) -> FrameAttempt:
        """The part of the frame at this place in `frames`."""
        busy, valid = self.searched[place] >= 0, self.words.valid[place]
        bits, outputs = self.words.bits[place, valid], self.outputs[place, busy]
        signs, evidence = signs_of(bits, outputs.dtype), self.evidence[place, valid]
        return FrameAttempt(self.searched[place, busy], outputs, words_of(bits), signs, evidence)


@dataclass(frozen=True)
class Plan:
    """What all frames share in the next step. The counts are the most in any frame that goes on."""

    slot_map: SlotMap
    source: torch.Generator
    patience: int
    done: list[bool] | None = None
    busy: int = 0
    listed: int = 0
    stalled: int = 0


class State(NamedTuple):
    """Where the search stands."""

    slots: Tensor  #: [frames, slots, symbols, width] as received, with their gradient
    decoded: DecodedList
    plan: Plan
    busy: Tensor  #: bool [frames, slots]: to be searched
    longest: Tensor  #: int64 [frames]: the most messages that were proven at one time
    fruitless: Tensor  #: int64 [frames]: the steps since then
    guesses: Guesses | None = None
    attempt: Attempt | None = None

    @classmethod
    def start(
        cls, slots: Tensor, slot_map: SlotMap, source: torch.Generator, patience: int
    ) -> "State":
        """Before the first step."""
        decoded, plan = (
            DecodedList.empty(slots.detach(), slot_map),
            Plan(slot_map, source, patience),
        )
        busy = slots.new_ones(slots.shape[:2], dtype=torch.bool)
        zeros = slots.new_zeros(len(slots), dtype=torch.long)
        return cls(slots, decoded, plan, busy, zeros, zeros - 1).planned()

    def planned(self) -> "State":
        """Find which frames go on, and how much room they need. This is a step's one wait."""
        messages, samples = self.decoded.messages, self.decoded.residual.samples
        limit = NOISE * (1 + _BUSY * (samples.shape[2:].numel() / 2) ** -0.5)
        busy, proven = samples.square().mean((2, 3)) > limit, messages.proven.sum(1)
        fruitless = (self.fruitless + 1) * (proven <= self.longest)
        ends = ~self.busy.any(1) | (fruitless >= self.plan.patience)
        needs = (torch.stack([busy.sum(1), messages.valid.sum(1), fruitless]) * ~ends).amax(1)
        *done, most, listed, stalled = torch.cat([ends, needs]).tolist()
        plan = replace(
            self.plan, done=[*map(bool, done)], busy=most, listed=listed, stalled=stalled
        )
        longest = self.longest.maximum(proven)
        return self._replace(plan=plan, busy=busy, longest=longest, fruitless=fruitless)

    def result(self) -> Found:
        """The messages that passed their last test."""
        messages = self.decoded.messages
        return Found(messages.bits, messages.gains, messages.proven, messages.evidence)

    def snapshot(self) -> Snapshot:
        """A single frame. Its candidates are the listed messages and the step's other new ones."""
        assert self.guesses is not None and self.attempt is not None
        listed, new = self.decoded.messages, self.attempt.words
        tested = torch.cat([listed.bits[listed.valid], new.bits[new.valid]]).unique(dim=0)
        energy = self.decoded.residual.samples.square().mean() / NOISE
        detected = self.guesses.slot[0], self.guesses.gains[0]
        return Snapshot("search", energy, len(tested), detected, tested, listed.bits[listed.proven])
