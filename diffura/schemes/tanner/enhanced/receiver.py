"""A stronger receiver: guess messages freely, and believe those that all their slots confirm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffura import seeding
from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.bilinear.separation import differentiable
from diffura.inference.parts import Candidates
from diffura.iteration import iterate
from diffura.iteration.batches import in_batches, map_tensors
from diffura.iteration.lists import compacted, first_copies, join_entries, take_entries, valid_first
from diffura.kernels.gradients import needs_gradient
from diffura.parameters import Bounded, Gate, Positive, Threshold
from diffura.schemes.tanner.base import Found, SlotReceiver, schedule
from diffura.schemes.tanner.enhanced.decoded_list import Messages
from diffura.schemes.tanner.enhanced.guesses import GUESSES, Draws, guess_messages, plausible
from diffura.schemes.tanner.enhanced.shortlists import ALL_SLOTS
from diffura.schemes.tanner.enhanced.state import Attempt, FrameAttempt, State
from diffura.schemes.tanner.graph import SlotGraph

MAX_ORDER = 8
#: A step verifies this many new messages for each slot searched, and this many more.
_ROOM, _SPARE_ROOM = 4, 128
#: In a stalled frame, a new message with this share of the evidence needed is subtracted for one
#: step. Messages that resemble each other may only pass once they are fitted together.
_PROBATION = 0.25


@dataclass(frozen=True)
class Search:
    """How hard the enhanced receiver looks for messages."""

    starts: int = 32  #: filters tried on each slot in a step
    iterations: int = 8  #: of each filter
    combine: bool = True  #: decide each guess from all its copies
    flips: int = 3  #: unsure symbols of a combined guess that are tried both ways
    patience: int = 3  #: fruitless steps in a row that end a frame

    def __post_init__(self) -> None:
        require_int("receiver.search.starts", self.starts, 1, 1024)
        require_int("receiver.search.iterations", self.iterations, 1, 1000)
        require_bool("receiver.search.combine", self.combine)
        require_int("receiver.search.flips", self.flips, 0, 8)
        require_int("receiver.search.patience", self.patience)


class EnhancedReceiver(SlotReceiver):
    """Peels message by message, so a slot need not be explained in full.

    Linear filters pull single messages out of a slot. When they stall, up to `order` are fitted
    jointly. A message is listed while its evidence in each of its slots is above `threshold`.
    """

    revision = 1
    accept_statistics = 4

    def __init__(
        self,
        graph: SlotGraph,
        antennas: int,
        users: int | None = None,
        *,
        order: int = 5,
        steps: int = 100,
        threshold: float = 10.0,
        sharpness: float | Sequence[float] = 2.0,
        correction: float | Sequence[float] = 0.7,
        search: Search | None = None,
    ) -> None:
        super().__init__(graph, antennas, users)
        self.order = require_int("receiver.order", order, 1, MAX_ORDER)
        self.steps = require_int("receiver.steps", steps)
        self.search = search or Search()
        require(isinstance(self.search, Search), "receiver.search must be a group of keys")
        what = f"receiver=enhanced with {graph.slots} slots and {antennas} antennas"
        require_memory(what, self.memory(1, compiled=True))
        self.threshold = Threshold("receiver.threshold", threshold, width=0.3)
        self.sharpness = Positive("receiver.sharpness", sharpness, self.search.iterations, 0.1, 100)
        self.correction = Bounded("receiver.correction", correction, 0, 2, self.search.iterations)

    def accepts(self, evidence: Tensor) -> Gate:
        """The receiver's own accept test, of a new or listed message."""
        return self.threshold.above(evidence)

    def find(self, slots: Tensor) -> Found:
        """Search until nothing more turns up. A message's score is its least evidence."""
        found = in_batches(self._run, slots)
        return take_entries(found, valid_first(found.valid, int(found.valid.sum(1).max())))

    def unroll(self, y: Tensor, n0: float) -> list[list[FrameAttempt]]:
        """Each frame's steps, differentiable in y and in the constants of the filters."""
        attempts = self.unroll_batch(y, n0)
        frames: list[list[FrameAttempt]] = [[] for _ in y]
        for attempt in attempts:
            for place, frame in enumerate(attempt.frames.tolist()):
                frames[frame].append(attempt.of_frame(place))
        return frames

    def unroll_batch(self, y: Tensor, n0: float) -> list[Attempt]:
        """The batch's steps, differentiable in y and in the constants of the filters."""
        attempts: list[Attempt] = []

        def keep(state: State, _: int, frames: Tensor | None) -> None:
            assert state.attempt is not None
            attempt = state.attempt
            attempts.append(attempt if frames is None else attempt._replace(frames=frames))

        self._run(self.slots(*self.checked(y, n0)), keep)
        return attempts

    def memory(self, frames: int, compiled: bool) -> float:
        """The slots, or in torch each guess's copies of them; the guesses, and their scores."""
        symbols, width = self.graph.symbols, 2 * self.antennas
        guesses = GUESSES + self.order * (self.order + 1) // 2
        signs = 8 * guesses + 2 * self.search.starts
        if compiled:  # the frames take turns
            copies = width * ((12 + frames) * symbols + 12 * width)
            return 4 * self.graph.slots * (signs * symbols + copies)
        signs += 6 * self.search.starts + guesses * 2 ** (self.search.flips + 2)
        scores = 5 * guesses * min(self.graph.slots, ALL_SLOTS) * width
        copies = 9 * guesses * width * symbols + 36 * width**2
        return 4 * frames * self.graph.slots * (signs * symbols + scores + copies)

    def _run(self, slots: Tensor, observe: Callable[..., None] | None = None) -> Found:
        slot_map, source = self.graph.slot_map(slots.device), seeding.generator("tanner search")
        return iterate(
            self.advance,
            State.start(slots, slot_map, source, self.search.patience),
            self.steps,
            observe=observe,
            done=lambda state, _: state.plan.done,
            result=State.result,
            snapshot=State.snapshot,
        )

    def advance(self, state: State, step: int) -> State:
        """One step: guess, combine, verify and refit."""
        plan, search = state.plan, self.search
        old = map_tensors(lambda each: each[:, : plan.listed], state.decoded.messages)
        decoded, count = state.decoded._replace(messages=old), old.bits.shape[1]
        places = valid_first(state.busy, max(plan.busy, 1))
        searched = places.masked_fill(~state.busy.gather(1, places), -1)
        jointly = state.fruitless > 0 if plan.stalled else None
        slots = rows = decoded.slots
        if needs_gradient(state.slots):
            rows = differentiable(slots, state.slots.flatten(0, 1))
        draws = Draws.new(state.slots, search.starts, self.order, plan.source)
        constants = (
            schedule(each, search.iterations) for each in (self.sharpness, self.correction)
        )
        guesses, outputs = guess_messages(rows, searched, jointly, draws, *constants)
        with torch.no_grad():
            flips = search.flips if search.combine else None
            offered = plausible(slots, guesses, plan.slot_map, flips, draws.hashes)
            valid = first_copies(*join_entries((old.bits, old.valid), offered))[:, count:]
            places = compacted(valid, _ROOM * searched.shape[1] + _SPARE_ROOM)
            bits, valid = take_entries((offered[0], valid), places)
            gains = old.gains.new_zeros(*valid.shape, old.gains.shape[-1])
            patterns = plan.slot_map.patterns(bits).masked_fill(~valid[..., None], -1)
            new = Messages(bits, gains, patterns, torch.zeros_like(valid), gains[..., 0])
            by_slot = decoded.evidence(join_entries(old, new))
            messages = join_entries(decoded.decided_again(plan.slot_map), new)
            evidence = by_slot.amin(-1)
            own = messages.valid & self.accepts(evidence).hard
            kept = proven = self.accepted(own, lambda: self._candidates(messages, by_slot))
            if jointly is not None:
                close = valid & self.accepts(evidence[:, count:] / _PROBATION).hard
                kept = proven | (pad(close & jointly[:, None], (count, 0)) & ~own)
            decoded = decoded.listing(messages._replace(proven=proven, evidence=evidence), kept)
        frames = torch.arange(len(valid), device=valid.device)
        attempt = Attempt(frames, searched, outputs, new, evidence[:, count:])
        return state._replace(decoded=decoded, guesses=guesses, attempt=attempt).planned()

    def _candidates(self, messages: Messages, by_slot: Tensor) -> Candidates:
        """The statistics are the least and most evidence in a slot, the degree, and if listed."""
        there = messages.patterns >= 0
        least, most = by_slot.amin(-1).where(messages.valid, 0), by_slot.where(there, 0).amax(-1)
        statistics = [least.log1p(), most.log1p(), there.sum(-1), 3 * messages.proven]
        stacked = torch.stack([each.to(least) for each in statistics], -1) / 3
        return Candidates(
            messages.bits.long(), self.threshold.margin(least), stacked, messages.valid
        )
