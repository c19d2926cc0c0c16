"""The paper's decoders 1, 2 and 3."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffura.errors import require, require_bool, require_int
from diffura.inference.bilinear.cluster_fits import MAX_ORDER, SlotFits, fit_slots
from diffura.inference.parts import Candidates
from diffura.kernels.gradients import needs_gradient
from diffura.parameters import Threshold
from diffura.schemes.tanner.base import Found, SlotReceiver, schedule
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.paper.message_tests import STATISTICS, MessageTest
from diffura.schemes.tanner.paper.peeling import Additions, Estimator, Peeling, SlotTest, Trial
from diffura.schemes.tanner.paper.single_frames import FrameRun

#: The tests (12), (20), (29) and (38), by the number of messages that they fit.
TESTS = ("zeroton", "singleton", "doubleton", "tripleton")
MAX_STEPS = 1000
_GATE_WIDTH = 0.05

Schedule = float | Sequence[float]


def soft_gate(log_excess: Tensor) -> Tensor:
    """How far a test passed, from 0 to 1; `Threshold`'s gate."""
    margin = -log_excess / _GATE_WIDTH
    return 0.5 + 0.5 * margin * torch.rsqrt(1 + margin.square())


class PeelingReceiver(SlotReceiver):
    """Peels slots that hold up to `order` messages, with blind channel estimates.

    A step peels until no slot passes, so one step is the paper's algorithm; further steps can try
    other thresholds. `threshold` is τ over 2(M + 1)Na, the statistic's mean on noise: a number, a
    list by step, or one of these for each name in `TESTS`. `per_test` lets the four differ in
    training too. `statistics` adds a `MessageTest` to each test of one or more messages.
    """

    accept_statistics = STATISTICS

    def __init__(
        self,
        graph: SlotGraph,
        antennas: int,
        users: int | None = None,
        *,
        order: int = MAX_ORDER,
        threshold: Schedule | Mapping[str, Schedule] = 2.0,
        per_test: bool = False,
        steps: int = 1,
        additions: Additions | None = None,
        statistics: bool = False,
    ) -> None:
        self.additions = additions or Additions()
        require(isinstance(self.additions, Additions), "receiver.additions must be a group of keys")
        super().__init__(graph, antennas, users if self.additions.cap_list else None)
        self.order = require_int("receiver.order", order, 1, MAX_ORDER)
        self.steps = require_int("receiver.steps", steps, 1, MAX_STEPS)
        names = TESTS if require_bool("receiver.per_test", per_test) else ("all",)
        if isinstance(threshold, Mapping):
            require(
                set(threshold) == set(TESTS),
                f"receiver.threshold must name all of {', '.join(TESTS)}, not {list(threshold)}",
            )
            schedules = {name: threshold[name] for name in TESTS}
        else:
            schedules = dict.fromkeys(names, threshold)
        # Nested, so that `threshold` names them all and `zeroton.threshold` names one.
        self.tests = nn.ModuleDict(
            {
                name: nn.ModuleDict(
                    {"threshold": Threshold("receiver.threshold", value, steps, _GATE_WIDTH)}
                )
                for name, value in schedules.items()
            }
        )
        self.statistics = require_bool("receiver.statistics", statistics)
        for name, parts in self.tests.items():
            if statistics and name != TESTS[0]:
                parts.add_module("response", MessageTest())

    def _parts(self, size: int) -> Any:
        """The modules of the test of fits with this many messages."""
        return self.tests["all" if "all" in self.tests else TESTS[size]]

    def thresholds(self) -> list[Threshold]:
        """The threshold of each test, by the number of messages that it fits."""
        return [self._parts(size).threshold for size in range(len(TESTS))]

    def judge(self) -> Callable[[Trial], Tensor]:
        """The one place that judges a fit, at the constants as they are now.

        It gives the logarithm of how far each fit [rows, 1], or each of its messages [rows,
        messages], exceeds what is allowed.
        """
        thresholds = self.thresholds()
        values = {each: schedule(each, self.steps) for each in set(thresholds)}

        def log_excess(trial: Trial) -> Tensor:
            excess = trial.fits.statistic / values[thresholds[trial.words]].take(trial.step)
            if self.statistics and trial.words:
                test: MessageTest = self._parts(trial.words).response
                return test.log_excess(excess, trial.statistics)
            return excess.clamp(1e-20, 1e30).log()[:, None]

        return log_excess

    def slot_test(self) -> SlotTest:
        """The accept test. A user's own decides on each message of a fit apart.

        The paper takes the smallest fit that passes, from the zero-ton up. Once one has, the larger
        fits have negative margins, so rejecting a message does not let their spare messages in.
        """
        log_excess = self.judge()
        if self.accept_test is None:
            return lambda trial, _: log_excess(trial) <= 0
        best = torch.empty(0)  # [rows, 1]: the highest margin of the pass's smaller fits

        def test(trial: Trial, allowed: Tensor) -> Tensor:
            nonlocal best
            margin, (signs, _, energy) = -log_excess(trial).detach().nan_to_num(1e4), trial.fits
            if not trial.words:
                best = margin
                return torch.zeros_like(allowed)
            margin = margin.where(best <= 0, margin.minimum(-best)).clamp(-100, 100)
            valid = (allowed & (trial.made & energy.isfinite())[:, None]).expand(signs.shape[:2])
            best = best.maximum((margin * valid).amax(1, keepdim=True))
            bits = (signs[..., :-1] > 0).long()
            offered = Candidates(bits, margin.expand_as(valid), trial.statistics, valid)
            return self.accepted(margin >= 0, lambda: offered)

        return test

    def find(self, slots: Tensor) -> Found:
        """Algorithm 2."""
        return self.peel(slots, self.estimate).result()

    def unroll(self, y: Tensor, n0: float) -> list[FrameRun]:
        """Each frame's run, with every test that it made; `gates` gives their soft values."""
        y, n0 = self.checked(y, n0)
        return [FrameRun(self._recorded(frame[None], n0)) for frame in y]

    def unroll_batch(self, y: Tensor, n0: float) -> Peeling:
        """The run of all frames together, with its trials.

        The energies and channel estimates are differentiable in y and in the front end.
        """
        return self._recorded(*self.checked(y, n0))

    def _recorded(self, y: Tensor, n0: float) -> Peeling:
        with torch.set_grad_enabled(needs_gradient(y)):
            return self.peel(self.slots(y, n0), self.estimate, record=True)

    def gates(self, peeling: FrameRun) -> Tensor:
        """How far each of `peeling.tests` passed, from 0 to 1; the most of a fit's messages."""
        log_excess = self.judge()
        trials = [trial for each in peeling.peeling.recorded for trial in each]
        return soft_gate(torch.cat([log_excess(each).amin(1)[each.made] for each in trials]))

    def peel(self, slots: Tensor, estimator: Estimator, record: bool = False) -> Peeling:
        """Run all steps on all frames."""
        slot_map = self.graph.slot_map(slots.device)
        statistics = self.statistics or self.accept_test is not None
        peeling = Peeling(
            slots, slot_map, self.order, self.steps, self.additions, record, statistics
        )
        peeling.run(estimator, self.slot_test())
        return peeling

    def estimate(
        self, peeling: Peeling, rows: Tensor, samples: Tensor, size: int, wanted: Tensor
    ) -> SlotFits:
        """The paper's blind `Estimator`."""
        return fit_slots(samples, size, self.additions.restarts, self.additions.refits, wanted)

    def memory(self, frames: int, compiled: bool) -> float:
        """The slots a few times over; in torch also the distances of each k-means start."""
        width = 2 * self.antennas
        each = 6 * width + 30 if compiled else 24 * width + 24 * self.additions.restarts
        return 4 * frames * self.channel_uses * each
