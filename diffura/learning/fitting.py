"""One training run, from its start or from its last checkpoint."""

import itertools
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_only

from diffura.analysis.table import Row
from diffura.evaluation.counting import Simulation
from diffura.evaluation.tally import Tally
from diffura.evaluation.trainers import ProgressBar, quiet_lightning, trainer_options
from diffura.evaluation.workers import Workers
from diffura.kernels import flush_denormals, plain_torch
from diffura.learning.checkpoints import Checkpoints, Destination, validated
from diffura.learning.components import build_callbacks, build_loggers, switches_for
from diffura.learning.launching import joined
from diffura.learning.locking import alone_in
from diffura.learning.module import TrainingModule
from diffura.learning.monitor import Monitor
from diffura.learning.ranks import Place, Placed, find_place
from diffura.learning.sharing import RealPairsDDP
from diffura.learning.signals import Signals
from diffura.schemes import Link


@dataclass(frozen=True)
class Resources:
    """What a run computes with. The workers and the batch size are those of its validation."""

    device: str = "cpu"
    backend: str = "tuned"
    workers: int | None = None
    batch_size: int = 1
    progress: bool = False


class _Steps:
    """The loop's data is empty: a step draws its own frames."""

    def __iter__(self) -> Iterator[int]:
        return itertools.count()


def fit(module: TrainingModule, destination: Destination, resources: Resources) -> list[Row] | None:
    """Train, and return the log. Under DDP, ranks other than the first return None."""
    settings = module.settings
    place = find_place(settings.devices, settings.nodes)
    log = destination.stored_log()
    if len(log) <= settings.steps or not validated(log[-1]):
        trainer_options(resources.device, settings.devices)  # refuse before any rank starts
        log = _fit_rank(module, destination, resources, place)
    elif place.rank == 0:
        with alone_in(destination.out, "train"):
            Checkpoints(destination, settings.keep == "last").mend()
    return log if place.rank == 0 else None


def _fit_rank(
    module: TrainingModule, destination: Destination, resources: Resources, place: Place
) -> list[Row]:
    checkpoints = Checkpoints(destination, module.settings.keep == "last")
    with (
        joined(place, resources.device, partial(_fit_rank, module, destination, resources)),
        alone_in(destination.out, "train") if place.rank == 0 else nullcontext(),
        Signals() as signals,
    ):
        try:
            return _train(module, checkpoints, signals, resources, place)
        except BaseException as error:
            checkpoints.flush()
            if not (signals.received or isinstance(error, KeyboardInterrupt)):
                raise
            step = checkpoints.saved_step
            raise KeyboardInterrupt("" if step is None else f"step {step} is saved") from None


def _train(
    module: TrainingModule,
    checkpoints: Checkpoints,
    signals: Signals,
    resources: Resources,
    place: Place,
) -> list[Row]:
    settings, out = module.settings, checkpoints.destination.out
    resumed, _ = checkpoints.destination.stored()  # again, now that no other job writes
    if place.rank == 0:
        checkpoints.mend()
    options = trainer_options(resources.device, settings.devices)
    # Lightning takes a Slurm task's number for the rank, and would then not log.
    rank_zero_only.rank = place.rank  # type: ignore[attr-defined]
    callbacks = build_callbacks(settings)
    options |= switches_for(callbacks) | {"default_root_dir": out / "lightning"}
    on_cpu = options["accelerator"] == "cpu"

    def count(link: Link, ebn0_db: float, frames: range) -> Tally:
        simulation = Simulation(link, ebn0_db, settings.seed, "validate", resources.backend)
        return pool.tally(simulation, frames, resources.batch_size)

    with (
        Workers(1 if place.count > 1 else resources.workers) as pool,
        ProgressBar("training", settings.steps, resources.progress and place.rank == 0) as bar,
        quiet_lightning(),
        flush_denormals(),
        torch.random.fork_rng([] if on_cpu else range(torch.accelerator.device_count())),
        plain_torch(resources.backend == "torch"),
    ):
        if resumed is None:
            module.start_prior()
        monitor = Monitor(module, checkpoints, count, signals, bar)
        trainer = Trainer(
            max_steps=settings.steps,
            num_nodes=settings.nodes,
            # Every rank builds our tables alike, and the module shares the user's buffers itself.
            strategy=RealPairsDDP(broadcast_buffers=False) if place.count > 1 else "auto",
            use_distributed_sampler=False,
            callbacks=[*callbacks, monitor],
            # The monitor validates. These tell the user's callbacks not to wait for an epoch's end.
            val_check_interval=settings.validate_every,
            check_val_every_n_epoch=None,
            log_every_n_steps=1,
            plugins=[checkpoints, Placed(place, settings.devices)],
            logger=build_loggers(settings, out) or False,
            **options,
        )
        trainer.fit(module, _Steps(), ckpt_path=resumed)
    return monitor.history
