"""The callback that validates, keeps the best and the last checkpoint, and writes the log."""

import time
from collections.abc import Callable
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from diffura.analysis.table import Row
from diffura.evaluation.tally import Tally
from diffura.evaluation.trainers import ProgressBar
from diffura.learning.checkpoints import BEST, LAST, WEIGHTS, Checkpoints, best_row, validated
from diffura.learning.module import TrainingModule
from diffura.learning.signals import Signals
from diffura.parameters import Bounded
from diffura.parameters.weights import Weights
from diffura.schemes import Link


class Monitor(Callback):
    """Scores the hard decisions on fixed validation frames: at the start, the end and between."""

    def __init__(
        self,
        module: TrainingModule,
        checkpoints: Checkpoints,
        count: Callable[[Link, float, range], Tally],
        signals: Signals,
        bar: ProgressBar,
    ) -> None:
        self.module, self.checkpoints, self.destination = (
            module,
            checkpoints,
            checkpoints.destination,
        )
        self.count, self.signals, self.bar = count, signals, bar
        self.history: list[Row] = []  #: one row a step; validated steps have the error rates too
        self.started = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        """The log so far."""
        return {"history": list(self.history)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on with the log of a checkpoint."""
        self.history = state_dict["history"]

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Make each checkpoint a weights file as well."""
        checkpoint.update(self._weights().tree(), key=self.destination.key)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Score the starting values, which training must beat, or a step that was cut short."""
        self.signals.listen()
        if not self.history:
            self._log(0, None)
        if trainer.global_step % self.module.settings.validate_every == 0:
            self._validate(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log the step, save it if that is due, and validate if that is due or the run ends."""
        settings, step = self.module.settings, trainer.global_step
        loss = float(trainer.strategy.reduce(outputs["loss"]))
        self._log(step, loss)
        trainer.save_checkpoint(self.destination.out / LAST)
        if self.signals.received:
            raise KeyboardInterrupt
        if time.monotonic() - self.checkpoints.saved_at >= settings.save_seconds:
            self.checkpoints.flush()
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

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Score the last step of a run that was stopped with no step left to take."""
        self._validate(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Save before anything waits for another rank."""
        self.checkpoints.flush()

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
        if validated(self.history[-1]):
            return
        scores, out = self._scores(trainer), self.destination.out
        # The step is stored without its scores first: a run killed below then scores it again.
        trainer.save_checkpoint(out / LAST)
        self.checkpoints.flush()
        self.history[-1] = self.history[-1] | scores
        if best_row(self.history) is self.history[-1]:
            trainer.save_checkpoint(out / BEST)
            if trainer.is_global_zero:
                self._weights().save(out / WEIGHTS)
        trainer.save_checkpoint(out / LAST)
        self.checkpoints.flush()

    def _scores(self, trainer: Trainer) -> Row:
        settings, scores = self.module.settings, Row()
        frames = range(trainer.global_rank, settings.validation_frames, trainer.world_size)
        tallies = [
            self.count(link, ebn0_db, frames)
            for link in self.module.links
            for ebn0_db in settings.ebn0_db
        ]
        for metric in ("pupe", "total_error"):
            share = len(frames) / settings.validation_frames
            own = share * fmean(tally[metric].value for tally in tallies) if frames else 0.0
            part = torch.tensor(own, dtype=torch.float64, device=trainer.strategy.root_device)
            scores[metric] = float(trainer.strategy.reduce(part, reduce_op="sum"))
        return scores
