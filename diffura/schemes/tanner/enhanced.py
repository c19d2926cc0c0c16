"""A stronger receiver: guess words freely, and believe those that all their slots confirm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura import seeding
from diffura.errors import require, require_bool, require_int, require_memory
from diffura.inference.separation import extract_sources
from diffura.parameters import Bounded, Positive, Threshold
from diffura.schemes.tanner.base import NOISE, Found, SlotReceiver
from diffura.schemes.tanner.candidates import best_outputs, combine_copies, flipped, joint_fits
from diffura.schemes.tanner.graph import SlotGraph, index_tensor, words_of_signs
from diffura.schemes.tanner.ledger import Ledger

MAX_ORDER = 8
#: Slots that are searched together, which bounds the memory.
_CHUNK = 64
_GUESSES = 6  # from each slot's filters
_JOINT_STARTS = 3
#: A slot is searched if its energy is this many standard deviations above that of noise.
_BUSY = 2.0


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
    """One search of some slots, with its soft values."""

    slots: Tensor  #: int64 [slots]
    outputs: Tensor  #: [slots, starts, symbols] of the filters, differentiable
    words: list[int]  #: the guesses whose pattern fits
    signs: Tensor  #: ±1 [words, symbols]
    evidence: Tensor  #: [words]


class EnhancedReceiver(SlotReceiver):
    """Peels word by word, so a slot need not be explained in full.

    Linear filters pull single words out of a slot. When they stall, up to `order` words are fitted
    jointly. A word is listed while its `Ledger.evidence` is above `threshold`.
    """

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
        width, guesses = 2 * antennas, _CHUNK * (_GUESSES + order * (order + 1) // 2)
        require_memory(
            f"receiver=enhanced with {graph.slots} slots and {antennas} antennas",
            24 * graph.slots * width * (guesses + 4 * width),
        )
        self.threshold = Threshold("receiver.threshold", threshold, width=0.3)
        self.sharpness = Positive("receiver.sharpness", sharpness, self.search.iterations, 0.1, 100)
        self.correction = Bounded("receiver.correction", correction, 0, 2, self.search.iterations)

    def find(self, slots: Tensor) -> Found:
        """Search until nothing more turns up."""
        ledger = Ledger(slots, self.graph.slot_map())
        for _ in self._attempts(ledger):
            pass
        return ledger.result()

    def unroll(self, y: Tensor, n0: float) -> list[list[Attempt]]:
        """Each frame's searches, differentiable in the constants of the filters."""
        y, n0 = self.checked(y, n0)
        ledgers = [Ledger(slots, self.graph.slot_map()) for slots in self.slots(y.detach(), n0)]
        return [list(self._attempts(ledger)) for ledger in ledgers]

    def _attempts(self, ledger: Ledger) -> Iterator[Attempt]:
        """Run the steps on `ledger`."""
        source, fruitless = seeding.generator("tanner search"), 0
        seen: set[int] = set()
        limit = 1 + _BUSY * (self.graph.symbols * self.antennas) ** -0.5
        for _ in range(self.steps):
            busy = (ledger.slots.samples.square().mean((1, 2)) > NOISE * limit).nonzero()[:, 0]
            new: dict[int, Tensor] = {}
            for chunk in busy.split(_CHUNK) if len(busy) else ():
                attempt = self._attempt(ledger, chunk, source, jointly=fruitless > 0)
                yield attempt
                passed = self.threshold.above(attempt.evidence).hard.nonzero()[:, 0].tolist()
                new |= {attempt.words[row]: attempt.signs[row, None] for row in passed}
            keep = self.threshold.above(ledger.evidence(ledger.words, ledger.found)).hard
            signs = torch.cat([ledger.found.signs[:0], *new.values()])
            added = ledger.update(keep.tolist(), list(new), signs)
            fruitless = fruitless + 1 if seen.issuperset(added) else 0
            seen.update(added)
            if fruitless >= self.search.patience or not len(busy):
                return

    def _attempt(
        self, ledger: Ledger, slots: Tensor, source: torch.Generator, jointly: bool
    ) -> Attempt:
        white = ledger.slots.white[slots] * ledger.slots.signal[slots]

        def directions(*shape: int) -> Tensor:
            return torch.randn(*shape, white.shape[-1], generator=source, device="cpu").to(white)

        starts = directions(len(slots), self.search.starts) * ledger.slots.signal[slots]
        filters = extract_sources(white, starts, self.sharpness.value(), self.correction.value())
        guesses = best_outputs(white, filters.detach(), _GUESSES)
        if jointly:
            seeds = guesses[:, :_JOINT_STARTS]
            towards = directions(self.order - 1, *seeds.shape[:2])
            joint = joint_fits(ledger.slots.samples[slots], seeds, towards)
            guesses = torch.cat([guesses, joint], 1)
        origin = slots.repeat_interleave(guesses.shape[1])
        words, signs = self._plausible(ledger, guesses.flatten(0, 1), origin)
        unsubtracted = Found(signs, white.new_zeros(len(words), white.shape[-1]))
        evidence = ledger.evidence(words, unsubtracted)
        return Attempt(slots, filters @ white.mT, words, signs, evidence)

    def _plausible(self, ledger: Ledger, signs: Tensor, origin: Tensor) -> tuple[list[int], Tensor]:
        """The unlisted words whose own pattern agrees with where they were seen."""
        slot_map, listed = ledger.slot_map, set(ledger.words)
        signs = signs * signs[:, -1:]  # the reference symbol is 1
        seen_in = enumerate(zip(words_of_signs(signs), origin.tolist(), strict=True))
        rows = {word: row for row, (word, slot) in seen_in if slot in slot_map(word)}
        if self.search.combine:
            soft, where = combine_copies(ledger.slots, signs, origin, slot_map.degrees[-1])
            enough = (where >= 0).sum(-1) >= max(2, slot_map.degrees[0])
            variants = flipped(soft[enough], self.search.flips)
            choices, variants = variants.shape[1], variants.flatten(0, 1)
            variants = variants * variants[:, -1:]
            words = words_of_signs(variants)
            for guess, copies in enumerate(where[enough].tolist()):
                for row in range(guess * choices, (guess + 1) * choices):
                    pattern = slot_map(words[row])
                    if pattern == sorted(copies[: len(pattern)]):
                        rows[words[row]] = len(signs) + row
                        break
            signs = torch.cat([signs, variants])
        rows = {word: row for word, row in rows.items() if word not in listed}
        return list(rows), signs[index_tensor(list(rows.values()), signs.device)]
