"""The callback that validates, keeps the best and the last checkpoint, and writes the log."""

import time
import warnings
from collections.abc import Callable
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from diffura.analysis.table import Row
from diffura.errors import DiffuraWarning
from diffura.evaluation.tally import Tally
from diffura.evaluation.trainers import ProgressBar
from diffura.learning.checkpoints import BEST, LAST, WEIGHTS, Checkpoints, best_row, validated
from diffura.learning.module import TrainingModule
from diffura.learning.signals import Signals
from diffura.parameters import Bounded
from diffura.parameters.bounded import current_name
from diffura.parameters.state import listing
from diffura.parameters.weights import Weights
from diffura.schemes import Link

_PATIENCE = 20  # steps after which a gradient that is still zero is reported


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
        self._columns: dict[str, str] = {}  # a constant's name -> the one that the log began with
        self._warned = False

    def state_dict(self) -> dict[str, Any]:
        """The log so far."""
        return {"history": list(self.history)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on with the log of a checkpoint."""
        self.history = state_dict["history"]
        self._columns = {current_name(self.module.links[0], old): old for old in self.history[0]}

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
        if trainer.global_step == 0:
            self._tell_loggers(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log the step, save it if that is due, and validate if that is due or the run ends."""
        settings, step = self.module.settings, trainer.global_step
        loss = float(trainer.strategy.reduce(outputs["loss"]))
        self._log(step, loss)
        trainer.callback_metrics["loss"] = torch.tensor(loss)
        trainer.save_checkpoint(self.destination.out / LAST)
        if self.signals.received:
            raise KeyboardInterrupt
        if time.monotonic() - self.checkpoints.saved_at >= settings.save_seconds:
            self.checkpoints.flush()
        limit = settings.max_seconds
        late = limit is not None and time.monotonic() - self.started > limit
        trainer.should_stop = trainer.strategy.broadcast(late or trainer.should_stop)
        if step % settings.validate_every == 0 or step == settings.steps or trainer.should_stop:
            self._validate(trainer)
        self._tell_loggers(trainer)
        if step >= _PATIENCE:
            self._warn_of_zero_gradients(trainer)
        best = best_row(self.history)["total_error"]
        self.bar.show(step, f"loss {loss:.4g}, best validation error {best:.3g}")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Score the last step of a run that was stopped with no step left to take."""
        self._validate(trainer)
        self._warn_of_zero_gradients(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Save before anything waits for another rank."""
        self.checkpoints.flush()

    def _log(self, step: int, loss: float | None) -> None:
        row: Row = {"step": step, "loss": loss, "skipped_steps": self.module.skipped_steps}
        for name, part in self.module.trained.items():
            if isinstance(part, Bounded):
                row[self._columns.get(name, name)] = part.value().mean().item()
        self.history.append(row)

    def _weights(self) -> Weights:
        names = sorted({*self.destination.names, *self.module.stored_names()})
        return Weights.of(self.module.links[0], names, self.destination.trained_for)

    def _tell_loggers(self, trainer: Trainer) -> None:
        numbers = {k: v for k, v in self.history[-1].items() if isinstance(v, int | float)}
        for logger in trainer.loggers:
            logger.log_metrics(numbers, trainer.global_step)

    def _tell_callbacks(self, trainer: Trainer, scores: Row) -> None:
        """As Lightning would after a validation of its own, for early stopping and the like."""
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in scores.items()})
        self.module.note_validation(float(scores["total_error"]))  # type: ignore[arg-type]
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            callback.on_validation_end(trainer, self.module)

    def _warn_of_zero_gradients(self, trainer: Trainer) -> None:
        names = [name for name in self.module.trained if name in self.module.without_gradient]
        if names and trainer.is_global_zero and not self._warned:
            self._warned = True
            message = (
                f"the loss gave no gradient to {listing(names)} in {trainer.global_step} steps"
            )
            warnings.warn(message, DiffuraWarning, stacklevel=1)

    def _validate(self, trainer: Trainer) -> None:
        if validated(self.history[-1]):
            return
        scores, out = self._scores(trainer), self.destination.out
        # The step is stored without its scores first: a run killed below then scores it again.
        trainer.save_checkpoint(out / LAST)
        self.checkpoints.flush()
        self.history[-1] = self.history[-1] | scores
        self._tell_callbacks(trainer, scores)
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
