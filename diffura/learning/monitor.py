"""The callback that validates, keeps the best and the last checkpoint, and writes the log."""

import time
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from diffura.analysis.table import Row
from diffura.evaluation.counting import Simulation
from diffura.evaluation.tables import write_csv
from diffura.evaluation.trainers import ProgressBar
from diffura.evaluation.workers import Workers
from diffura.learning.module import TrainingModule
from diffura.parameters import Bounded
from diffura.parameters.weights import TrainedFor, Weights

WEIGHTS, BEST, LAST, LOG = "weights.safetensors", "best.ckpt", "last.ckpt", "log.csv"


@dataclass(frozen=True)
class Destination:
    """Where a run's files go, and what they record."""

    out: Path
    names: list[str]  #: the constants to save: those trained now or loaded before
    trained_for: TrainedFor
    key: str  #: a hash of all that a resumed run must share with the checkpoint


class Monitor(Callback):
    """Scores the hard decisions on fixed validation frames: at the start, the end and between."""

    def __init__(
        self,
        module: TrainingModule,
        destination: Destination,
        workers: Workers,
        bar: ProgressBar,
    ) -> None:
        self.module, self.destination, self.workers, self.bar = module, destination, workers, bar
        self.history: list[Row] = []  #: one row a step; validated steps have the error rates too
        self.started = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        """The log so far."""
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on with the log of a checkpoint."""
        self.history = state_dict["history"]

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Make each checkpoint a weights file as well."""
        checkpoint.update(self._weights().tree(), key=self.destination.key)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Score the starting values, which training must beat."""
        if not self.history:
            self._log(0, None)
            self._validate(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log the step, and validate if it is due or the run ends."""
        settings, step = self.module.settings, trainer.global_step
        loss = float(trainer.strategy.reduce(outputs["loss"]))
        self._log(step, loss)
        limit = settings.max_seconds
        late = limit is not None and time.monotonic() - self.started > limit
        trainer.should_stop = trainer.strategy.broadcast(late)
        if step % settings.validate_every == 0 or step == settings.steps or trainer.should_stop:
            self._validate(trainer)
        for logger in trainer.loggers:
            numbers = {k: v for k, v in self.history[-1].items() if isinstance(v, int | float)}
            logger.log_metrics(numbers, step)
        best = best_row(self.history)["total_error"]
        self.bar.show(step, f"loss {loss:.4g}, best validation error {best:.3g}")

    def _log(self, step: int, loss: float | None) -> None:
        row: Row = {"step": step, "loss": loss, "skipped_steps": self.module.skipped_steps}
        for name, part in self.module.trained.items():
            if isinstance(part, Bounded):
                row[name] = part.value().mean().item()
        self.history.append(row)

    def _weights(self) -> Weights:
        return Weights.of(
            self.module.links[0], self.destination.names, self.destination.trained_for
        )

    def _validate(self, trainer: Trainer) -> None:
        settings, out = self.module.settings, self.destination.out
        frames = range(trainer.global_rank, settings.validation_frames, trainer.world_size)
        tallies = [
            self.workers.tally(Simulation(link, ebn0_db, settings.seed, "validate"), frames)
            for link in self.module.links
            for ebn0_db in settings.ebn0_db
        ]
        for metric in ("pupe", "total_error"):
            share = len(frames) / settings.validation_frames
            own = share * fmean(tally[metric].value for tally in tallies) if frames else 0.0
            part = torch.tensor(own, dtype=torch.float64, device=self.module.device)
            self.history[-1][metric] = float(trainer.strategy.reduce(part, reduce_op="sum"))
        is_best = best_row(self.history) is self.history[-1]
        if is_best:
            trainer.save_checkpoint(out / BEST)
        if trainer.is_global_zero and (is_best or settings.keep == "last"):
            self._weights().save(out / WEIGHTS)
        trainer.save_checkpoint(out / LAST)
        if trainer.is_global_zero:
            write_csv(out / LOG, self.history)


def best_row(history: list[Any]) -> dict[str, Any]:
    """The validated step with the fewest errors; of equals, the latest."""
    validated = [row for row in reversed(history) if "total_error" in row]
    return min(validated, key=lambda row: row["total_error"])
