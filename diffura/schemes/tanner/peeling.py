"""Algorithms 1 and 2 on one frame: test the slots, subtract what passes, test again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_bool, require_int
from diffura.schemes.tanner.base import Found
from diffura.schemes.tanner.estimators import SlotFits
from diffura.schemes.tanner.graph import SlotMap, add_words, index_tensor, words_of_signs


@dataclass(frozen=True)
class Additions:
    """What the printed algorithm leaves open, and what can be added to it."""

    #: Starts of the k-means on the folded columns.
    restarts: int = 10
    #: A frame ends after this many subtractions a slot; false words can breed for ever.
    budget: int = 10
    #: List only the `users` words with the strongest channel estimates.
    cap_list: bool = True
    #: A fit passes only if each of its words is sent in the slot that it was fitted to.
    check_pattern: bool = False

    def __post_init__(self) -> None:
        require_int("receiver.additions.restarts", self.restarts, 1, 1000)
        require_int("receiver.additions.budget", self.budget, 1, 1000)
        require_bool("receiver.additions.cap_list", self.cap_list)
        require_bool("receiver.additions.check_pattern", self.check_pattern)


class Fit(NamedTuple):
    """Some words fitted to one slot."""

    slot: int
    words: list[int]
    statistic: float
    number: int  #: its place in `Peeling.statistics`, once they are joined
    batch: SlotFits
    row: int  #: its place in `batch`


#: Fits so many words to each of these slots of a `Peeling`'s residual.
Estimator = Callable[["Peeling", list[int], int], SlotFits]


class Peeling:
    """The state of one frame. A slot's fits are kept until the slot changes."""

    def __init__(
        self, slots: Tensor, slot_map: SlotMap, estimator: Estimator, additions: Additions
    ) -> None:
        self.residual = slots
        self.slot_map = slot_map
        self.estimator = estimator
        self.additions = additions
        self.found: dict[int, int] = {}  #: word -> how many were found before it
        #: Each fit that met a threshold, with the step and the number of words found by then.
        self.tests: list[tuple[Fit, int, int]] = []
        self.statistics: list[Tensor] = []
        self._fits: list[list[Fit]] = [[] for _ in range(len(slots))]  # of 0, 1, 2, ... words
        self._fit_count = 0
        self._used: set[int] = set()  # the numbers of the fits that were subtracted
        self._terms = [Found(slots[:0, :, 0], slots[:0, 0])]
        self._term_words: list[int] = []

    def run(self, thresholds: Sequence[float], step: int) -> None:
        """Peel until no slot passes. `thresholds[n]` is for the test of n words."""
        changed = list(range(len(self._fits)))
        while changed and len(self._term_words) < self.additions.budget * len(self._fits):
            changed = self._subtract(self._passing(changed, thresholds, step))

    def result(self) -> Found:
        """The words found, the strongest first. A word's channel is all that was subtracted."""
        signs, gains = (torch.cat(part) for part in zip(*self._terms, strict=True))
        index = index_tensor([self.found[word] for word in self._term_words], signs.device)
        count = len(self.found)
        signs = torch.zeros_like(signs[:count]).index_add(0, index, signs).sign()
        gains = torch.zeros_like(gains[:count]).index_add(0, index, gains)
        order = gains.norm(dim=-1).argsort(descending=True, stable=True)
        return Found(signs[order], gains[order])

    def _passing(self, slots: list[int], thresholds: Sequence[float], step: int) -> list[Fit]:
        """For each slot the fit of the fewest words that passes, if there is one."""
        passing, found, check = [], len(self.found), self.additions.check_pattern
        for count, threshold in enumerate(thresholds):
            self._fit([slot for slot in slots if len(self._fits[slot]) == count], count)
            failed = []
            for slot in slots:
                fit = self._fits[slot][count]
                if fit.number in self._used:
                    continue
                if not check or all(slot in self.slot_map(word) for word in fit.words):
                    self.tests.append((fit, step, found))
                    if fit.statistic <= threshold:
                        passing.append(fit)
                        continue
                failed.append(slot)
            slots = failed
        return sorted(passing, key=lambda fit: fit.slot)

    def _fit(self, slots: list[int], count: int) -> None:
        if not slots:
            return
        batch = self.estimator(self, slots, count)
        words = words_of_signs(batch.signs) if count else []
        for row, (slot, statistic) in enumerate(zip(slots, batch.statistic.tolist(), strict=True)):
            own = words[row * count : (row + 1) * count]
            self._fits[slot].append(Fit(slot, own, statistic, self._fit_count + row, batch, row))
        self._fit_count += len(slots)
        self.statistics.append(batch.statistic)

    def _subtract(self, fits: list[Fit]) -> list[int]:
        """Take the words out of their slots, (21), (30) and (39); return those slots."""
        changed: set[int] = set()
        taken = []
        for fit in fits:
            if fit.words and fit.slot not in changed:  # or else the fit is out of date
                taken.append(fit)
                self._used.add(fit.number)
                for word in fit.words:
                    self.found.setdefault(word, len(self.found))
                    changed.update(self.slot_map(word))
        if taken:
            words = [word for fit in taken for word in fit.words]
            signs = torch.cat([fit.batch.signs[fit.row] for fit in taken])
            gains = torch.cat([fit.batch.gains[fit.row] for fit in taken])
            edges = self.slot_map.edges(words, signs.device)
            self.residual = add_words(self.residual, signs, -gains, edges)
            self._terms.append(Found(signs, gains))
            self._term_words += words
        for slot in changed:
            self._fits[slot] = []
        return sorted(changed)
