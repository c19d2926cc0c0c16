"""The paper's decoders 1, 2 and 3."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from diffura.errors import require, require_bool, require_int
from diffura.parameters import Threshold
from diffura.schemes.tanner.base import SlotReceiver
from diffura.schemes.tanner.estimators import MAX_ORDER, SlotFits, fit_slots
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.lists import Found
from diffura.schemes.tanner.peeling import Additions, Estimator, Peeling, SlotTest, Trial
from diffura.schemes.tanner.single_frames import FrameRun
from diffura.schemes.tanner.word_tests import WordTest

#: The tests (12), (20), (29) and (38), by the number of words that they fit.
TESTS = ("zeroton", "singleton", "doubleton", "tripleton")
MAX_STEPS = 1000
_GATE_WIDTH = 0.05

Schedule = float | Sequence[float]


def soft_gate(log_excess: Tensor) -> Tensor:
    """How far a test passed, from 0 to 1; `Threshold`'s gate."""
    margin = -log_excess / _GATE_WIDTH
    return 0.5 + 0.5 * margin * torch.rsqrt(1 + margin.square())


class PeelingReceiver(SlotReceiver):
    """Peels slots that hold up to `order` words, with blind channel estimates.

    A step peels until no slot passes, so one step is the paper's algorithm; further steps can try
    other thresholds. `threshold` is τ over 2(M + 1)Na, the statistic's mean on noise: a number, a
    list by step, or one of these for each name in `TESTS`. `per_test` lets the four differ in
    training too. `statistics` adds a `WordTest` to each test of one or more words.
    """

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
                parts.add_module("response", WordTest())

    def thresholds(self) -> list[Threshold]:
        """The threshold of each test, by the number of words that it fits."""
        distinct = [part for part in self.tests.modules() if isinstance(part, Threshold)]
        return distinct * (len(TESTS) // len(distinct))

    def judge(self) -> Callable[[Trial], Tensor]:
        """The one place that judges a fit, at the constants as they are now.

        It gives the logarithm of how far each fit [rows, 1], or each of its words [rows, words],
        exceeds what is allowed.
        """
        limits = [each.value() for each in self.thresholds()]
        learned = [part for part in self.tests.modules() if isinstance(part, WordTest)]

        def log_excess(trial: Trial) -> Tensor:
            excess = trial.fits.statistic / limits[trial.words].take(trial.step)
            if learned and trial.words:
                test = learned[(trial.words - 1) % len(learned)]
                return test.log_excess(excess, trial.statistics)
            return excess.clamp(1e-20, 1e30).log()[:, None]

        return log_excess

    def slot_test(self) -> SlotTest:
        """The accept test."""
        log_excess = self.judge()
        return lambda trial: log_excess(trial) <= 0

    def find(self, slots: Tensor) -> Found:
        """Algorithm 2."""
        return self.peel(slots, self.estimate).result()

    def unroll(self, y: Tensor, n0: float) -> list[FrameRun]:
        """Each frame's run, with every test that it made; `gates` gives their soft values."""
        self.checked(y, n0)
        return [FrameRun(self.unroll_batch(frame[None], n0)) for frame in y]

    def unroll_batch(self, y: Tensor, n0: float) -> Peeling:
        """The run of all frames together, with its trials.

        The energies and channel estimates are differentiable in y, if y requires a gradient.
        """
        wanted = isinstance(y, Tensor) and y.requires_grad
        with torch.set_grad_enabled(wanted and torch.is_grad_enabled()):
            y, n0 = self.checked(y, n0)
            return self.peel(self.slots(y, n0), self.estimate, record=True)

    def gates(self, peeling: FrameRun) -> Tensor:
        """How far each of `peeling.tests` passed, from 0 to 1; of a fit's words, the furthest."""
        log_excess = self.judge()
        trials = [trial for each in peeling.peeling.recorded for trial in each]
        return soft_gate(torch.cat([log_excess(each).amin(1)[each.made] for each in trials]))

    def peel(self, slots: Tensor, estimator: Estimator, record: bool = False) -> Peeling:
        """Run all steps on all frames."""
        slot_map = self.graph.slot_map(slots.device)
        peeling = Peeling(
            slots, slot_map, self.order, self.steps, self.additions, record, self.statistics
        )
        peeling.run(estimator, self.slot_test())
        return peeling

    def estimate(
        self, peeling: Peeling, rows: Tensor, samples: Tensor, words: int, wanted: Tensor
    ) -> SlotFits:
        """The paper's blind `Estimator`."""
        return fit_slots(samples, words, self.additions.restarts, self.additions.refits, wanted)

    def memory(self, frames: int, tuned: bool) -> float:
        """The slots a few times over; in torch also the distances of each k-means start."""
        width = 2 * self.antennas
        each = 6 * width + 30 if tuned else 24 * width + 24 * self.additions.restarts
        return 4 * frames * self.channel_uses * each
