"""Algorithms 1 and 2 on a batch: test the slots, subtract what passes, test again.

A pass takes the slots that are due, of whichever frames, and each frame keeps its own step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_bool, require_int
from diffura.schemes.tanner.estimators import SlotFits
from diffura.schemes.tanner.lists import Found, by_frame, fingerprints, first_equal, take
from diffura.schemes.tanner.slot_map import SlotMap
from diffura.schemes.tanner.subtraction import State, subtract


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
    #: Sweeps that estimate a double-ton's or triple-ton's channels again, from its signs.
    refits: int = 0

    def __post_init__(self) -> None:
        require_int("receiver.additions.restarts", self.restarts, 1, 1000)
        require_int("receiver.additions.budget", self.budget, 1, 1000)
        require_bool("receiver.additions.cap_list", self.cap_list)
        require_bool("receiver.additions.check_pattern", self.check_pattern)
        require_int("receiver.additions.refits", self.refits, 0, 100)


class Trial(NamedTuple):
    """The fits of one number of words to some rows. Each tensor starts with [rows]."""

    words: int
    rows: Tensor
    step: Tensor  #: that the row's frame was in
    made: Tensor  #: bool: whether the fit came to be tested
    fits: SlotFits


class Pass(NamedTuple):
    """The words that a pass chose for each row, and which of them it subtracted."""

    rows: Tensor  #: [rows]
    taken: Tensor  #: bool [rows, order]
    bits: Tensor  #: bool [rows, order, message_bits]
    gains: Tensor  #: [rows, order, width]


class Terms(NamedTuple):
    """The words that were subtracted, in order. Each tensor starts with [terms]."""

    frame: Tensor
    place: Tensor  #: of the word's row, among the rows of all passes
    bits: Tensor
    gains: Tensor


#: (peeling, rows, their samples, words, wanted) -> the fits, which must hold where `wanted`.
Estimator = Callable[["Peeling", Tensor, Tensor, int, Tensor], SlotFits]
#: How far each fit exceeds what is allowed, [rows]. It passes at 1 or less.
SlotTest = Callable[[Trial], Tensor]


class Peeling:
    """The state of a batch of `slots`. With `record`, it keeps its trials for a loss."""

    def __init__(
        self,
        slots: Tensor,
        slot_map: SlotMap,
        order: int,
        steps: int,
        additions: Additions,
        record: bool = False,
    ) -> None:
        self.frames, self.slots = slots.shape[:2]
        self.slot_map, self.order, self.steps, self.additions = slot_map, order, steps, additions
        self.state = State.start(slots, additions.budget)
        self.passes: list[Pass] = []
        self._trials: list[list[Trial]] | None = [] if record else None
        # Row n: where the n words of a fit are, once the fits of all sizes are joined.
        sizes = torch.arange(order + 1, device=slots.device)[:, None]
        self._places = sizes * (sizes - 1) // 2 + sizes[:-1, 0]

    def run(self, estimator: Estimator, test: SlotTest) -> None:
        """Peel until no slot is due. Finding those that are is the one wait of a pass."""
        while len(rows := self.state.due.nonzero().view(-1)):
            trials, done = self.advance(rows, estimator, test)
            self.passes.append(done)
            if self._trials is not None:
                self._trials.append(trials)

    def advance(
        self, rows: Tensor, estimator: Estimator, test: SlotTest
    ) -> tuple[list[Trial], Pass]:
        """One pass: for each of `rows`, subtract the fit of the fewest words that passes."""
        samples, spent = self.state.residual.index_select(0, rows), self.state.spent.take(rows)
        step, size = self.state.step.take(rows // self.slots), torch.zeros_like(rows)
        trials = []
        for words in range(self.order + 1):
            made = spent > words  # a fit is not subtracted twice, and ends the slot's tests
            fits = estimator(self, rows, samples, words, made)
            if words and self.additions.check_pattern:
                patterns = self.slot_map.patterns(fits.signs[..., :-1] > 0)
                made = made & (patterns == (rows % self.slots)[:, None, None]).any(-1).all(-1)
            trials.append(Trial(words, rows, step, made, fits))
            passed = made & (test(trials[-1]) <= 1)
            size.masked_fill_(passed, words)
            spent.masked_fill_(passed, words)
        signs, gains = take(
            self._places.index_select(0, size),
            torch.cat([each.fits.signs for each in trials], 1),
            torch.cat([each.fits.gains for each in trials], 1),
        )
        bits = signs[..., :-1] > 0
        chosen = signs, gains, self.slot_map.patterns(bits)
        return trials, Pass(rows, subtract(self.state, self.steps, rows, size, chosen), bits, gains)

    def terms(self) -> Terms:
        """All that was subtracted."""
        rows, taken, bits, gains = map(torch.cat, zip(*self.passes, strict=True))
        place, word = taken.nonzero().unbind(1)
        return Terms(rows[place] // self.slots, place, bits[place, word], gains[place, word])

    def trials(self) -> list[Trial]:
        """What was recorded, as one trial for each number of words, on the rows of all passes."""
        joined = []
        for words, trials in enumerate(zip(*self._trials or [], strict=True)):
            _, *parts, fits = zip(*trials, strict=True)
            rows, step, made = map(torch.cat, parts)
            together = SlotFits(*map(torch.cat, zip(*fits, strict=True)))
            joined.append(Trial(words, rows, step, made, together))
        return joined

    def turns(self) -> Tensor:
        """For the rows of all passes, the number of the pass."""
        return torch.cat([torch.full_like(each.rows, at) for at, each in enumerate(self.passes)])

    def result(self) -> Found:
        """The words found. A word's channel is all that was subtracted."""
        frame, _, bits, gains = self.terms()
        first = first_equal(fingerprints(bits), frame)
        gains = torch.zeros_like(gains).index_add(0, first, gains)
        valid = first == torch.arange(len(first), device=first.device)
        return by_frame(frame, valid, bits, gains, self.frames)
