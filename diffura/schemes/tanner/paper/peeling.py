"""Algorithms 1 and 2 on a batch: test the slots, subtract what passes, test again.

A pass takes the slots that are due, of whichever frames, and each frame keeps its own step. So it
is slots, not frames, that leave the work, and the loop is not `iterate`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from diffura.codes.slot_map import SlotMap
from diffura.errors import require_bool, require_int
from diffura.inference.bilinear.cluster_fits import SlotFits
from diffura.iteration import Snapshot, report, watched
from diffura.iteration.lists import first_equal, message_keys, take_entries, valid_first
from diffura.schemes.tanner.base import Found
from diffura.schemes.tanner.edges import at_edges, correlate, edges_of
from diffura.schemes.tanner.graph import signs_of
from diffura.schemes.tanner.paper.message_tests import message_statistics, row_energies, steps_ahead
from diffura.schemes.tanner.paper.subtraction import State, subtract

#: Off the CPU, finished frames are looked for after this many passes, and then each time that the
#: number of passes has grown by this factor.
_FIRST_LOOK, _THINNING = 10, 3


@dataclass(frozen=True)
class Additions:
    """What the printed algorithm leaves open, and what can be added to it."""

    #: Starts of the k-means on the folded columns.
    restarts: int = 10
    #: A frame ends after this many subtractions a slot; false messages can breed for ever.
    budget: int = 10
    #: List only the `users` messages with the strongest channel estimates.
    cap_list: bool = True
    #: A fit passes only if each of its messages is sent in the slot that it was fitted to.
    check_pattern: bool = False
    #: Sweeps that estimate a double-ton's or triple-ton's channels again, from its signs.
    refits: int = 0
    #: `check_pattern` drops only the messages that fail it, and not their whole fit.
    by_word: bool = False

    def __post_init__(self) -> None:
        require_int("receiver.additions.restarts", self.restarts, 1, 1000)
        require_int("receiver.additions.budget", self.budget, 1, 1000)
        require_bool("receiver.additions.cap_list", self.cap_list)
        require_bool("receiver.additions.check_pattern", self.check_pattern)
        require_int("receiver.additions.refits", self.refits, 0, 100)
        require_bool("receiver.additions.by_word", self.by_word)


class Trial(NamedTuple):
    """The fits of one number of messages to some rows. Each tensor starts with [rows]."""

    words: int  #: the messages in each fit
    rows: Tensor
    step: Tensor  #: that the row's frame was in
    made: Tensor  #: bool: whether the fit came to be tested
    fits: SlotFits
    statistics: Tensor  #: [rows, messages, `message_tests.STATISTICS` or 0]


class Pass(NamedTuple):
    """The messages that a pass chose for each row, and which of them it subtracted."""

    rows: Tensor  #: [rows]
    taken: Tensor  #: bool [rows, order]
    bits: Tensor  #: bool [rows, order, message_bits]
    gains: Tensor  #: [rows, order, width]


class Terms(NamedTuple):
    """The messages that were subtracted, in order. Each tensor starts with [terms]."""

    frame: Tensor
    place: Tensor  #: of the message's row, among the rows of all passes
    bits: Tensor
    gains: Tensor


#: (peeling, rows, their samples, messages, wanted) -> the fits, which must hold where `wanted`.
Estimator = Callable[["Peeling", Tensor, Tensor, int, Tensor], SlotFits]
#: (trial, which messages may pass) -> which fits pass, bool [rows, 1]; or which of their messages,
#: [rows, messages]. A pass calls it for each size of fit, from 0 upwards.
SlotTest = Callable[[Trial, Tensor], Tensor]


class Peeling:
    """The state of a batch of `slots`. With `record`, it keeps its trials for a loss.

    With `statistics`, its trials hold `message_statistics`.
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
        # Row n: where the n messages of a fit are, once the fits of all sizes are joined.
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
        trials, offered, tested = [], [], []
        for count in range(self.order + 1):
            made = spent > count  # a fit is not subtracted twice, and ends the slot's tests
            fits, allowed = estimator(self, rows, samples, count, made), made[:, None]
            tested.append(made)
            statistics = fits.gains[..., :0]
            if count and (additions.check_pattern or self.statistics):
                edges = self._edges(rows, made, fits.signs)
                if self.statistics:
                    statistics = message_statistics(
                        state.residual, energies, rows, ahead, fits, edges
                    )
                if additions.check_pattern:
                    allowed = (edges == rows[:, None, None]).any(-1)
                    allowed = allowed if additions.by_word else allowed.all(1, keepdim=True)
                    made = made & allowed.any(1)
            trials.append(Trial(count, rows, step, made, fits, statistics))
            passing = allowed & test(trials[-1], allowed)
            passed, signs, gains = passing.any(1), fits.signs, fits.gains
            if passing.shape[1] > 1:  # the messages that pass go first
                signs, gains = take_entries((signs, gains), valid_first(passing))
                size = size + passing.sum(1)
            else:
                size.masked_fill_(passed, count)
            offered.append((signs, gains))
            chosen.masked_fill_(passed, count)
            spent.masked_fill_(passed, count)
        joined = tuple(torch.cat(each, 1) for each in zip(*offered, strict=True))
        signs, gains = take_entries(joined, self._places.index_select(0, chosen))
        bits = signs[..., :-1] > 0
        taken = subtract(
            state, self.steps, rows, size, (signs, gains, self.slot_map.patterns(bits))
        )
        done = Pass(rows, taken, bits, gains)
        if watched():
            report(self._snapshot(trials, tested, done))
        return trials, done

    def _snapshot(self, trials: list[Trial], tested: list[Tensor], done: Pass) -> Snapshot:
        """A pass on a single frame. Its candidates are the messages of the `tested` fits."""
        slots, signs, gains = [], [], []
        for trial, made in zip(trials, tested, strict=True):
            slots.append(trial.rows[made].repeat_interleave(trial.words))
            signs.append(trial.fits.signs[made].flatten(0, 1))
            gains.append(trial.fits.gains[made].flatten(0, 1))
        fitted = (torch.cat(signs)[:, :-1] > 0).unique(dim=0)
        found = torch.cat([each.bits[each.taken] for each in (*self.passes, done)]).unique(dim=0)
        energy, detected = row_energies(self.state.residual), (torch.cat(slots), torch.cat(gains))
        return Snapshot("peeling", energy.mean(), len(fitted), detected, fitted, found)

    def _edges(self, rows: Tensor, made: Tensor, signs: Tensor) -> Tensor:
        """The edges of the messages fitted to `rows`, and none where no fit was `made`."""
        patterns = self.slot_map.patterns(signs[..., :-1] > 0)
        edges = patterns + (rows - rows % self.slots)[:, None, None]
        return edges.masked_fill((patterns < 0) | ~made[:, None, None], -1)

    def terms(self) -> Terms:
        """All that was subtracted."""
        rows, taken, bits, gains = map(torch.cat, zip(*self.passes, strict=True))
        place, message = taken.nonzero().unbind(1)
        return Terms(rows[place] // self.slots, place, bits[place, message], gains[place, message])

    def trials(self) -> list[Trial]:
        """What was recorded, as one trial for each size of fit, on the rows of all passes."""
        joined = []
        for size, trials in enumerate(zip(*self.recorded, strict=True)):
            _, *parts, fits, statistics = zip(*trials, strict=True)
            rows, step, made = map(torch.cat, parts)
            together = SlotFits(*map(torch.cat, zip(*fits, strict=True)))
            joined.append(Trial(size, rows, step, made, together, torch.cat(statistics)))
        return joined

    def turns(self) -> Tensor:
        """For the rows of all passes, the number of the pass."""
        return torch.cat([torch.full_like(each.rows, at) for at, each in enumerate(self.passes)])

    def result(self) -> Found:
        """The messages found. A message's channel is all that was subtracted."""
        frame, _, bits, gains = self.terms()
        first = first_equal(message_keys(bits) ^ frame)
        gains = torch.zeros_like(gains).index_add(0, first, gains)
        valid = first == torch.arange(len(first), device=first.device)
        counts = frame.new_zeros(self.frames).index_add_(0, frame, valid.long())
        order = frame.masked_fill(~valid, self.frames).argsort(stable=True)
        places = torch.arange(int(counts.max()), device=frame.device)
        index = order[((counts.cumsum(0) - counts)[:, None] + places).clamp_max(len(order) - 1)]
        bits, gains = bits[index], gains[index]
        return Found(bits, gains, places < counts[:, None], self._scores(bits, gains))

    @torch.no_grad()
    def _scores(self, bits: Tensor, gains: Tensor) -> Tensor:
        """The log-likelihood ratio that each message is in its slots, in nats a real sample.

        Whatever else is left in a slot counts as white noise of unknown power.
        """
        residual, shape = self.state.residual.detach(), bits.shape[:2]
        edges = edges_of(self.slot_map.patterns(bits), self.slots)
        signs, gains = signs_of(bits, gains.dtype).flatten(0, 1), gains.flatten(0, 1)[:, None]
        saved = 2 * (gains * (gains + 2 * correlate(residual, signs, edges))).mean(-1)
        ratio = 1 + saved / at_edges(row_energies(residual), edges).clamp_min(1e-6)
        return (ratio.clamp_min(1e-6).log() / 2 * (edges >= 0)).sum(1).view(shape)
