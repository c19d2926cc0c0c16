"""The paper's decoders 1, 2 and 3."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from diffura.errors import require, require_bool, require_int
from diffura.parameters import Threshold
from diffura.schemes.tanner.base import SlotReceiver
from diffura.schemes.tanner.estimators import MAX_ORDER, SlotFits, fit_slots
from diffura.schemes.tanner.graph import SlotGraph
from diffura.schemes.tanner.lists import Found
from diffura.schemes.tanner.peeling import Additions, Estimator, Peeling, SlotTest, Trial

#: The tests (12), (20), (29) and (38), by the number of words that they fit.
TESTS = ("zeroton", "singleton", "doubleton", "tripleton")
MAX_STEPS = 1000
_GATE_WIDTH = 0.05

Schedule = float | Sequence[float]


class PeelingReceiver(SlotReceiver):
    """Peels slots that hold up to `order` words, with blind channel estimates.

    A step peels until no slot passes, so one step is the paper's algorithm; further steps can try
    other thresholds. `threshold` is τ over 2(M + 1)Na, the statistic's mean on noise: a number, a
    list by step, or one of these for each name in `TESTS`. `per_test` lets the four differ in
    training too.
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

    def thresholds(self) -> list[Threshold]:
        """The threshold of each test, by the number of words that it fits."""
        distinct = [part for part in self.tests.modules() if isinstance(part, Threshold)]
        return distinct * (len(TESTS) // len(distinct))

    def slot_test(self) -> SlotTest:
        """The accept test, at the thresholds as they are now: the one place that judges a fit."""
        limits = [each.value() for each in self.thresholds()]

        def excess(trial: Trial) -> Tensor:
            return trial.fits.statistic / limits[trial.words].take(trial.step)

        return excess

    def find(self, slots: Tensor) -> Found:
        """Algorithm 2."""
        return self.peel(slots, self.estimate).result()

    def unroll(self, y: Tensor, n0: float) -> Peeling:
        """The batch's run, with every test that it made; `gates` gives their soft values.

        The statistics and channel estimates are differentiable in y, if y requires a gradient.
        """
        y, n0 = self.checked(y, n0)
        with torch.set_grad_enabled(y.requires_grad and torch.is_grad_enabled()):
            return self.peel(self.slots(y, n0), self.estimate, record=True)

    def gates(self, trial: Trial) -> Tensor:
        """How far each fit of one of `Peeling.trials` passed, from 0 to 1; `Threshold`'s gate."""
        margin = -self.slot_test()(trial).clamp(1e-20, 1e30).log() / _GATE_WIDTH
        return 0.5 + 0.5 * margin * torch.rsqrt(1 + margin.square())

    def peel(self, slots: Tensor, estimator: Estimator, record: bool = False) -> Peeling:
        """Run all steps on all frames."""
        slot_map = self.graph.slot_map(slots.device)
        peeling = Peeling(slots, slot_map, self.order, self.steps, self.additions, record)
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
