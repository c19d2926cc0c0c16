"""A stronger receiver: guess words freely, and believe those that all their slots confirm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import require, require_bool, require_int, require_memory
from diffura.kernels import use_kernels
from diffura.parameters import Bounded, Gate, Positive, Threshold
from diffura.schemes.tanner.base import NOISE, SlotReceiver
from diffura.schemes.tanner.candidates import GUESSES, Draws, guess_words, plausible
from diffura.schemes.tanner.graph import SlotGraph, signs_of, words_of
from diffura.schemes.tanner.ledger import Ledger, Words
from diffura.schemes.tanner.lists import Found, by_frame, is_first, take, to_front
from diffura.schemes.tanner.shortlists import ALL_SLOTS
from diffura.schemes.tanner.single_frames import FrameAttempt
from diffura.schemes.tanner.slot_map import SlotMap

MAX_ORDER = 8
#: A slot is searched if its energy is this many standard deviations above that of noise.
_BUSY = 2.0
#: A step verifies this many new words for each slot searched, and this many more.
_ROOM, _SPARE_ROOM = 4, 128
#: In a stalled frame, a new word with this share of the evidence needed is subtracted for one step.
#: Words that resemble each other, as short ones do, may only pass once they are fitted together.
_PROBATION = 0.25


@dataclass(frozen=True)
class Search:
    """How hard the enhanced receiver looks for words."""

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


class Attempt(NamedTuple):
    """One step on the frames that were still searched, with its soft values."""

    frames: Tensor  #: int64 [frames]: their numbers in the batch
    searched: Tensor  #: int64 [frames, busy]: the slots, with -1 for padding
    outputs: Tensor  #: [frames, busy, starts, symbols] of the filters, differentiable
    words: Words  #: the new guesses whose pattern fits
    evidence: Tensor  #: [frames, words]

    def of_frame(self, place: int) -> FrameAttempt:
        """The part of the frame at this place in `frames`."""
        busy, valid = self.searched[place] >= 0, self.words.valid[place]
        bits, outputs = self.words.bits[place, valid], self.outputs[place, busy]
        signs, evidence = signs_of(bits, outputs.dtype), self.evidence[place, valid]
        return FrameAttempt(self.searched[place, busy], outputs, words_of(bits), signs, evidence)


class EnhancedReceiver(SlotReceiver):
    """Peels word by word, so a slot need not be explained in full.

    Linear filters pull single words out of a slot. When they stall, up to `order` words are fitted
    jointly. A word is listed while its `Ledger.evidence` is above `threshold`.
    """

    revision = 1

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
        require_memory(what, self.memory(1, tuned=True))
        self.threshold = Threshold("receiver.threshold", threshold, width=0.3)
        self.sharpness = Positive("receiver.sharpness", sharpness, self.search.iterations, 0.1, 100)
        self.correction = Bounded("receiver.correction", correction, 0, 2, self.search.iterations)

    def accepts(self, evidence: Tensor) -> Gate:
        """The accept test: the one place that judges a word, new or listed."""
        return self.threshold.above(evidence)

    def find(self, slots: Tensor) -> Found:
        """Search until nothing more turns up.

        The tuned path takes a frame at a time: it fits the cache, and rounds alike in any batch.
        """
        blocks = slots.split(1) if use_kernels(slots) else [slots]
        parts = [part for at, block in enumerate(blocks) for part in self._run(block, at)]
        frame, valid, bits, gains = (torch.cat(each) for each in zip(*parts, strict=True))
        return by_frame(frame, valid, bits, gains, len(slots))

    def unroll(self, y: Tensor, n0: float) -> list[list[FrameAttempt]]:
        """Each frame's steps, differentiable in the constants of the filters."""
        attempts = self.unroll_batch(y, n0)
        frames: list[list[FrameAttempt]] = [[] for _ in y]
        for attempt in attempts:
            for place, frame in enumerate(attempt.frames.tolist()):
                frames[frame].append(attempt.of_frame(place))
        return frames

    def unroll_batch(self, y: Tensor, n0: float) -> list[Attempt]:
        """The batch's steps, differentiable in the constants of the filters."""
        y, n0 = self.checked(y, n0)
        attempts: list[Attempt] = []
        self._run(self.slots(y.detach(), n0), 0, attempts)
        return attempts

    def memory(self, frames: int, tuned: bool) -> float:
        """The slots, or in torch each guess's copies of them; the guesses, and their scores."""
        symbols, width = self.graph.symbols, 2 * self.antennas
        guesses = GUESSES + self.order * (self.order + 1) // 2
        signs = 8 * guesses + 2 * self.search.starts
        if tuned:  # the frames take turns
            copies = width * ((12 + frames) * symbols + 12 * width)
            return 4 * self.graph.slots * (signs * symbols + copies)
        signs += 6 * self.search.starts + guesses * 2 ** (self.search.flips + 2)
        scores = 5 * guesses * min(self.graph.slots, ALL_SLOTS) * width
        copies = 9 * guesses * width * symbols + 36 * width**2
        return 4 * frames * self.graph.slots * (signs * symbols + scores + copies)

    def _run(
        self, slots: Tensor, first: int, attempts: list[Attempt] | None = None
    ) -> list[tuple[Tensor, ...]]:
        """Run the steps. Frames leave as they finish, with the arguments of `by_frame`."""
        slot_map, source = self.graph.slot_map(slots.device), seeding.generator("tanner search")
        ledger, finished = Ledger.empty(slots, slot_map), []
        frames = first + torch.arange(len(slots), device=slots.device)
        limit = NOISE * (1 + _BUSY * (self.graph.symbols * self.antennas) ** -0.5)
        longest, fruitless = torch.zeros_like(frames), torch.full_like(frames, -1)
        quiet = torch.zeros_like(frames, dtype=torch.bool)
        for step in range(self.steps + 1):
            busy = (ledger.slots.samples.square().mean((1, 2)) > limit).view(len(frames), -1)
            listed, proven = ledger.words.valid.sum(1), ledger.words.proven.sum(1)
            fruitless, longest = (fruitless + 1) * (proven <= longest), longest.maximum(proven)
            ends = quiet | (fruitless >= self.search.patience) | (step == self.steps)
            needs = (torch.stack([busy.sum(1), listed, fruitless]) * ~ends).amax(1)
            # The one wait of a step: how many frames go on, and how much room they need.
            staying, width, length, stalled = torch.cat([(~ends).sum()[None], needs]).tolist()
            if staying < len(frames):
                order, words = ends.to(torch.uint8).argsort(stable=True), ledger.words
                parts = (frames[:, None].expand_as(words.proven), words.proven, *words[:2])
                finished.append(tuple(each[order[staying:]].flatten(0, 1) for each in parts))
                if not staying:
                    break
                kept = order[:staying]
                ledger, frames, busy = ledger.of_frames(kept), frames[kept], busy[kept]
                fruitless, longest = fruitless[kept], longest[kept]
            ledger = ledger._replace(words=Words(*(each[:, :length] for each in ledger.words)))
            places = (~busy).to(torch.uint8).argsort(stable=True)[:, : max(width, 1)]
            searched, quiet = places.masked_fill(~busy.gather(1, places), -1), ~busy.any(1)
            draws = Draws.new(slots, self.search.starts, self.order, source)
            jointly = fruitless > 0 if stalled else None
            ledger, outputs, new, evidence = self.advance(
                ledger, slot_map, searched, jointly, draws
            )
            if attempts is not None:
                attempts.append(Attempt(frames, searched, outputs, new, evidence))
        return finished

    def advance(
        self,
        ledger: Ledger,
        slot_map: SlotMap,
        searched: Tensor,
        jointly: Tensor | None,
        draws: Draws,
    ) -> tuple[Ledger, Tensor, Words, Tensor]:
        """One step: guess, combine, verify and refit. Also returns the soft part of an `Attempt`.

        `jointly` (bool [frames]) marks the stalled frames, if any, where words are fitted jointly.
        """
        constants = self.sharpness.value(), self.correction.value()
        guesses, outputs = guess_words(ledger.slots, searched, jointly, draws, *constants)
        with torch.no_grad():
            flips = self.search.flips if self.search.combine else None
            bits, valid = plausible(ledger.slots, guesses, slot_map, flips, draws.hashes)
            old, count = ledger.words, ledger.words.bits.shape[1]
            valid = is_first(torch.cat([old.bits, bits], 1), torch.cat([old.valid, valid], 1))
            places = to_front(valid[:, count:], _ROOM * searched.shape[1] + _SPARE_ROOM)
            bits, valid = take(places, bits, valid[:, count:])
            gains = old.gains.new_zeros(*valid.shape, old.gains.shape[-1])
            patterns = slot_map.patterns(bits).masked_fill(~valid[..., None], -1)
            new = Words(bits, gains, patterns, torch.zeros_like(valid))
            evidence = ledger.evidence(old.followed_by(new))
            words = ledger.decided_again(slot_map).followed_by(new)
            kept = proven = words.valid & self.accepts(evidence).hard
            if jointly is not None:
                close = valid & self.accepts(evidence[:, count:] / _PROBATION).hard
                kept = proven | torch.nn.functional.pad(close & jointly[:, None], (count, 0))
            ledger = ledger.listing(Words(*words[:3], proven), kept)
        return ledger, outputs, new, evidence[:, count:]
