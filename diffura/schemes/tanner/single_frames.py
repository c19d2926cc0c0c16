"""What `unroll` returns for each frame: the record of a batch of one, with no padding."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.schemes.tanner.estimators import SlotFits
from diffura.schemes.tanner.graph import signs_of, words_of
from diffura.schemes.tanner.peeling import Peeling


class Fit(NamedTuple):
    """Some words fitted to one slot."""

    slot: int
    words: list[int]
    statistic: float
    number: int  #: its place in `FrameRun.statistics`, once they are joined
    batch: SlotFits
    row: int  #: its place in `batch`


class Heard(NamedTuple):
    """The words found in a frame, the strongest first."""

    signs: Tensor  #: ±1 [words, symbols]
    gains: Tensor  #: real [words, 2 antennas], in the units of the slots


class FrameRun:
    """The peeling of one frame."""

    def __init__(self, peeling: Peeling) -> None:
        self.peeling, self.residual = peeling, peeling.state.residual
        self.found: dict[int, int] = {}  #: word -> how many were found before it
        #: Each fit that met a threshold, with the step and the number of words found by then.
        self.tests: list[tuple[Fit, int, int]] = []
        self.statistics: list[Tensor] = []
        for trials, done in zip(peeling.recorded, peeling.passes, strict=True):
            for count, rows, step, made, fits, _ in trials:
                words, slots = words_of(fits.signs[..., :-1] > 0), rows.tolist()
                values, steps = fits.statistic.tolist(), step.tolist()
                for row in made.nonzero().view(-1).tolist():
                    own = words[row * count : (row + 1) * count]
                    fit = Fit(slots[row], own, values[row], len(self.tests), fits, row)
                    self.tests.append((fit, steps[row], len(self.found)))
                self.statistics.append(fits.statistic[made])
            for word in words_of(done.bits[done.taken]):
                self.found.setdefault(word, len(self.found))

    def result(self) -> Heard:
        """A word's channel is all that was subtracted."""
        bits, gains, _ = (each[0] for each in self.peeling.result())
        order = torch.argsort(gains.norm(dim=-1), descending=True, stable=True)
        return Heard(signs_of(bits[order], gains.dtype), gains[order])


class FrameAttempt(NamedTuple):
    """One step of the enhanced receiver on one frame, with its soft values."""

    slots: Tensor  #: int64 [slots]
    outputs: Tensor  #: [slots, starts, symbols] of the filters, differentiable
    words: list[int]  #: the guesses whose pattern fits
    signs: Tensor  #: ±1 [words, symbols]
    evidence: Tensor  #: [words]
