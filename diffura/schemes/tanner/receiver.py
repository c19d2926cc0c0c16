"""The paper's decoders 1, 2 and 3."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from diffura.errors import require, require_bool, require_int
from diffura.parameters import Threshold
from diffura.schemes.tanner.base import Found, SlotReceiver
from diffura.schemes.tanner.estimators import MAX_ORDER, SlotFits, fit_slots
from diffura.schemes.tanner.graph import SlotGraph, index_tensor
from diffura.schemes.tanner.peeling import Additions, Estimator, Peeling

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

    def find(self, slots: Tensor) -> Found:
        """Algorithm 2."""
        return self.peel(slots, self._estimate).result()

    def unroll(self, y: Tensor, n0: float) -> list[Peeling]:
        """Each frame's run, with every test that it made; `gates` gives their soft values.

        The statistics and channel estimates are differentiable in y, if y requires a gradient.
        """
        y, n0 = self.checked(y, n0)
        with torch.set_grad_enabled(y.requires_grad and torch.is_grad_enabled()):
            return [self.peel(slots, self._estimate) for slots in self.slots(y, n0)]

    def gates(self, peeling: Peeling) -> Tensor:
        """How far each of `peeling.tests` passed, from 0 to 1."""
        statistic = torch.cat(peeling.statistics)
        steps = range(self.steps)
        soft = [each.below(statistic, step).soft for each in self.thresholds() for step in steps]
        places = [(len(fit.words) * self.steps + at, fit.number) for fit, at, _ in peeling.tests]
        return torch.stack(soft)[index_tensor(places, statistic.device).unbind(1)]

    def peel(self, slots: Tensor, estimator: Estimator) -> Peeling:
        """Run all steps on one frame."""
        peeling = Peeling(slots, self.graph.slot_map(), estimator, self.additions)
        by_test = [each.value().tolist() for each in self.thresholds()[: self.order + 1]]
        for step, thresholds in enumerate(zip(*by_test, strict=True)):
            peeling.run(thresholds, step)
        return peeling

    def _estimate(self, peeling: Peeling, slots: list[int], words: int) -> SlotFits:
        residual = peeling.residual
        chosen = residual.index_select(0, index_tensor(slots, residual.device))
        return fit_slots(chosen, words, self.additions.restarts)
