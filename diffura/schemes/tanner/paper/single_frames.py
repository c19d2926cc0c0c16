"""What `unroll` returns for each frame: the record of a batch of one, with no padding."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffura.inference.bilinear.cluster_fits import SlotFits
from diffura.schemes.tanner.graph import signs_of, words_of
from diffura.schemes.tanner.paper.peeling import Peeling


class Fit(NamedTuple):
    """Some messages fitted to one slot."""

    slot: int
    words: list[int]  #: dec(b) of each message
    statistic: float
    number: int  #: its place in `FrameRun.statistics`, once they are joined
    batch: SlotFits
    row: int  #: its place in `batch`


class Heard(NamedTuple):
    """The messages found in a frame, the strongest first."""

    signs: Tensor  #: ±1 [messages, symbols]
    gains: Tensor  #: real [messages, 2 antennas], in the units of the slots


class FrameRun:
    """The peeling of one frame."""

    def __init__(self, peeling: Peeling) -> None:
        self.peeling, self.residual = peeling, peeling.state.residual
        self.found: dict[int, int] = {}  #: message -> how many were found before it
        #: Each fit that met a threshold, with the step and the number of messages found by then.
        self.tests: list[tuple[Fit, int, int]] = []
        self.statistics: list[Tensor] = []
        for trials, done in zip(peeling.recorded, peeling.passes, strict=True):
            for count, rows, step, made, fits, _ in trials:
                messages, slots = words_of(fits.signs[..., :-1] > 0), rows.tolist()
                values, steps = fits.statistic.tolist(), step.tolist()
                for row in made.nonzero().view(-1).tolist():
                    own = messages[row * count : (row + 1) * count]
                    fit = Fit(slots[row], own, values[row], len(self.tests), fits, row)
                    self.tests.append((fit, steps[row], len(self.found)))
                self.statistics.append(fits.statistic[made])
            for message in words_of(done.bits[done.taken]):
                self.found.setdefault(message, len(self.found))

    def result(self) -> Heard:
        """A message's channel is all that was subtracted."""
        bits, gains = (each[0] for each in self.peeling.result()[:2])
        order = torch.argsort(gains.norm(dim=-1), descending=True, stable=True)
        return Heard(signs_of(bits[order], gains.dtype), gains[order])
