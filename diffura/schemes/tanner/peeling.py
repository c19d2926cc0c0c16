"""Algorithms 1 and 2 on a batch: test the slots, subtract what passes, test again.

A pass takes the slots that are due, of whichever frames, and each frame keeps its own step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.errors import require_bool, require_int
from diffura.schemes.tanner.estimators import SlotFits
from diffura.schemes.tanner.lists import Found, by_frame, fingerprints, first_equal, take
from diffura.schemes.tanner.slot_map import SlotMap
from diffura.schemes.tanner.subtraction import State, subtract
from diffura.schemes.tanner.word_tests import row_energies, steps_ahead, word_statistics

#: Off the CPU, finished frames are looked for after this many passes, and then each time that the
#: number of passes has grown by this factor.
_FIRST_LOOK, _THINNING = 10, 3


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
    #: `check_pattern` drops only the words that fail it, and not their whole fit.
    by_word: bool = False

    def __post_init__(self) -> None:
        require_int("receiver.additions.restarts", self.restarts, 1, 1000)
        require_int("receiver.additions.budget", self.budget, 1, 1000)
        require_bool("receiver.additions.cap_list", self.cap_list)
        require_bool("receiver.additions.check_pattern", self.check_pattern)
        require_int("receiver.additions.refits", self.refits, 0, 100)
        require_bool("receiver.additions.by_word", self.by_word)


class Trial(NamedTuple):
    """The fits of one number of words to some rows. Each tensor starts with [rows]."""

    words: int
    rows: Tensor
    step: Tensor  #: that the row's frame was in
    made: Tensor  #: bool: whether the fit came to be tested
    fits: SlotFits
    statistics: Tensor  #: [rows, words, `word_tests.STATISTICS` or 0]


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
#: Which fits pass, bool [rows, 1]; or which of their words, [rows, words].
SlotTest = Callable[[Trial], Tensor]


class Peeling:
    """The state of a batch of `slots`. With `record`, it keeps its trials for a loss.

    With `statistics`, its trials hold `word_statistics`.
    """

    def __init__(
        self,
        slots: Tensor,
        slot_map: SlotMap,
        order: int,
        steps: int,
        additions: Additions,
        record: bool = False,
        statistics: bool = False,
    ) -> None:
        self.frames, self.slots = slots.shape[:2]
        self.slot_map, self.order, self.steps, self.additions = slot_map, order, steps, additions
        self.state = State.start(slots, additions.budget)
        self.passes: list[Pass] = []
        self.record, self.statistics = record, statistics
        self.recorded: list[list[Trial]] = []  #: the trials of each pass
        # Row n: where the n words of a fit are, once the fits of all sizes are joined.
        sizes = torch.arange(order + 1, device=slots.device)[:, None]
        self._places = sizes * (sizes - 1) // 2 + sizes[:-1, 0]

    def run(self, estimator: Estimator, test: SlotTest) -> None:
        """Peel until no slot is due."""
        for rows in self._rows_of_passes():
            trials, done = self.advance(rows, estimator, test)
            self.passes.append(done)
            if self.record:
                self.recorded.append(trials)

    def _rows_of_passes(self) -> Iterator[Tensor]:
        """On a CPU the slots that are due. Elsewhere, all slots of the frames last seen at work.

        Finding either is a wait, so a device is asked ever more seldom.
        """
        due = self.state.due
        if due.device.type == "cpu":
            while len(rows := due.nonzero().view(-1)):
                yield rows
            return
        table = torch.arange(len(due), device=due.device).view(self.frames, self.slots)
        rows, look = table.flatten(), _FIRST_LOOK
        while len(rows):
            yield from repeat(rows, look - len(self.passes))
            working = due.view_as(table).any(1).nonzero().view(-1)
            rows, look = table.index_select(0, working).flatten(), look * _THINNING

    def advance(
        self, rows: Tensor, estimator: Estimator, test: SlotTest
    ) -> tuple[list[Trial], Pass]:
        """One pass: in each of `rows` that is due, subtract what passes of the smallest fit."""
        state, additions = self.state, self.additions
        samples = state.residual.index_select(0, rows)
        spent = state.spent.take(rows) * state.due.take(rows)
        step = state.step.take(rows // self.slots).clamp_max(self.steps - 1)
        chosen, size = torch.zeros_like(rows), torch.zeros_like(rows)
        if self.statistics:
            energies = row_energies(state.residual).view(self.frames, self.slots)
            ahead = steps_ahead(step, self.steps)
        trials, offered = [], []
        for words in range(self.order + 1):
            made = spent > words  # a fit is not subtracted twice, and ends the slot's tests
            fits, allowed = estimator(self, rows, samples, words, made), made[:, None]
            statistics = fits.gains[..., :0]
            if words and (additions.check_pattern or self.statistics):
                edges = self._edges(rows, made, fits.signs)
                if self.statistics:
                    statistics = word_statistics(state.residual, energies, rows, ahead, fits, edges)
                if additions.check_pattern:
                    allowed = (edges == rows[:, None, None]).any(-1)
                    allowed = allowed if additions.by_word else allowed.all(1, keepdim=True)
                    made = allowed.any(1)
            trials.append(Trial(words, rows, step, made, fits, statistics))
            passing = allowed & test(trials[-1])
            passed, signs, gains = passing.any(1), fits.signs, fits.gains
            if passing.shape[1] > 1:  # the words that pass go first
                signs, gains = take((~passing).to(torch.uint8).argsort(stable=True), signs, gains)
                size = size + passing.sum(1)
            else:
                size.masked_fill_(passed, words)
            offered.append((signs, gains))
            chosen.masked_fill_(passed, words)
            spent.masked_fill_(passed, words)
        joined = (torch.cat(each, 1) for each in zip(*offered, strict=True))
        signs, gains = take(self._places.index_select(0, chosen), *joined)
        bits = signs[..., :-1] > 0
        taken = subtract(
            state, self.steps, rows, size, (signs, gains, self.slot_map.patterns(bits))
        )
        return trials, Pass(rows, taken, bits, gains)

    def _edges(self, rows: Tensor, made: Tensor, signs: Tensor) -> Tensor:
        """The edges of the words fitted to `rows`, and none where no fit was `made`."""
        patterns = self.slot_map.patterns(signs[..., :-1] > 0)
        edges = patterns + (rows - rows % self.slots)[:, None, None]
        return edges.masked_fill((patterns < 0) | ~made[:, None, None], -1)

    def terms(self) -> Terms:
        """All that was subtracted."""
        rows, taken, bits, gains = map(torch.cat, zip(*self.passes, strict=True))
        place, word = taken.nonzero().unbind(1)
        return Terms(rows[place] // self.slots, place, bits[place, word], gains[place, word])

    def trials(self) -> list[Trial]:
        """What was recorded, as one trial for each number of words, on the rows of all passes."""
        joined = []
        for words, trials in enumerate(zip(*self.recorded, strict=True)):
            _, *parts, fits, statistics = zip(*trials, strict=True)
            rows, step, made = map(torch.cat, parts)
            together = SlotFits(*map(torch.cat, zip(*fits, strict=True)))
            joined.append(Trial(words, rows, step, made, together, torch.cat(statistics)))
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
