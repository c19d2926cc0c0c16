"""The Lightning loop that runs one point until a budget is spent."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from diffura.errors import require, require_int, require_real
from diffura.evaluation.counting import Counts, Simulation
from diffura.evaluation.store import MAX_FRAMES, PointLog
from diffura.evaluation.tally import Tally
from diffura.evaluation.trainers import ProgressBar, quiet_lightning, trainer_options
from diffura.evaluation.workers import Workers, batched, one_thread
from diffura.schemes import Link


@dataclass(frozen=True)
class Budget:
    """A point stops at the first of these limits. Shard i of n takes every n-th frame from i."""

    frames: int
    max_errors: int | None = None
    max_seconds: float | None = None
    shard: tuple[int, int] = (0, 1)

    def __post_init__(self) -> None:
        require_int("frames", self.frames, 1, MAX_FRAMES)
        if self.max_errors is not None:
            require_int("max_errors", self.max_errors)
        if self.max_seconds is not None:
            require_real("max_seconds", self.max_seconds, 0, open_=True)
        index, count = self.shard
        require(0 <= index < count, f"shard={index}/{count} must be one of 0/n to (n-1)/n")
        require(index < self.frames, f"shard={index}/{count} has none of the {self.frames} frames")

    @property
    def indices(self) -> range:
        """The frames to run."""
        return range(self.shard[0], self.frames, self.shard[1])


@dataclass(frozen=True)
class Runner:
    """How frames are run. Nothing here changes the counts."""

    workers: Workers
    batch_size: int = 1
    device: str = "cpu"
    progress: bool = False

    def run(self, simulation: Simulation, budget: Budget, log: PointLog | None = None) -> Tally:
        """Run the frames that `log` does not hold yet, and return the totals over all of them."""
        title = f"{simulation.link.users} users, {simulation.ebn0_db:g} dB"
        options = trainer_options(self.device)
        with ProgressBar(title, len(budget.indices), self.progress) as bar:
            point = _Point(simulation, budget, log, bar)
            stopped = ""
            try:
                if not point.spent() and any(True for _ in point.missing()):
                    with quiet_lightning(), one_thread():
                        # Each Slurm task is a run of its own, not a rank of one.
                        alone = LightningEnvironment()
                        trainer = Trainer(
                            logger=False, inference_mode=False, plugins=alone, **options
                        )
                        trainer.test(point, _Batches(point, self), verbose=False)
                        if trainer.received_sigterm:
                            raise KeyboardInterrupt
                done = not any(True for _ in point.missing())
                stopped = point.tally.stopped = "frames" if done else point.spent()
            finally:
                for counts in self.workers.abandon():
                    if not stopped and budget.max_errors is None:
                        point.record(counts)
                if log is not None:
                    log.close(stopped)
        return point.tally


class _Point(LightningModule):
    """Each test step decodes a batch, or takes it from a worker, and counts it."""

    def __init__(
        self, simulation: Simulation, budget: Budget, log: PointLog | None, bar: ProgressBar
    ) -> None:
        super().__init__()
        self.link = simulation.link
        self.simulation, self.budget, self.point_log, self.bar = simulation, budget, log, bar
        self.tally = Tally() if log is None else log.tally()
        self.stored = self.tally.frames
        self.started = time.monotonic()

    def missing(self) -> Iterator[int]:
        return (index for index in self.budget.indices if not self.tally.has(index))

    def spent(self) -> str:
        """The name of the error or time budget, if it is used up."""
        errors, seconds = self.budget.max_errors, self.budget.max_seconds
        if errors is not None and self.tally.missed + self.tally.false >= errors:
            return "errors"
        late = seconds is not None and time.monotonic() - self.started >= seconds
        return "time" if late and self.tally.frames > self.stored else ""

    def record(self, counts: Counts) -> None:
        if self.point_log is not None:
            self.point_log.append(counts)
        self.tally.add(counts)

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        return batch

    def test_step(self, result: Callable[[], Counts]) -> None:
        if self.spent():
            return  # Lightning fetches one batch ahead
        counts = result()
        if self.budget.max_errors is not None:
            # Stop at the very frame that spends the budget, whatever the batch size.
            left = self.budget.max_errors - self.tally.missed - self.tally.false
            before = list(accumulate(counts.errors(), initial=0))[:-1]
            counts = counts.subset([i for i, errors in enumerate(before) if errors < left])
        self.record(counts)
        pupe = self.tally.missed / max(self.tally.messages, 1)
        self.bar.show(self.tally.frames, f"PUPE {pupe:.3g}")


class _Batches:
    """The test loop's data: for each batch, a function that gives its counts."""

    def __init__(self, point: _Point, runner: Runner) -> None:
        self.point, self.runner = point, runner

    def __iter__(self) -> Iterator[Callable[[], Counts]]:
        batches = batched(self.point.missing(), self.runner.batch_size)
        for result in self.runner.workers.schedule(self.point.simulation, batches):
            if self.point.spent() or self.point.trainer.received_sigterm:
                return
            yield result


def evaluate(
    link: Link,
    ebn0_db: float,
    frames: int,
    *,
    seed: int = 0,
    batch_size: int = 1,
    workers: int | None = None,
) -> Tally:
    """Run frames 0 to `frames` - 1, the same ones as `task=evaluate` with this seed."""
    device = link.device
    with Workers(workers) as pool:
        runner = Runner(pool, require_int("batch_size", batch_size), str(device))
        tally = runner.run(Simulation(link, ebn0_db, seed), Budget(frames))
    link.to(device)  # Lightning leaves its module on the CPU
    return tally
