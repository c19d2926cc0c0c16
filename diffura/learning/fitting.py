"""One training run, from its start or from its last checkpoint."""

import importlib.util
import itertools
import os
from collections.abc import Iterator

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from diffura.analysis.table import Row
from diffura.errors import require
from diffura.evaluation.trainers import ProgressBar, quiet_lightning, trainer_options
from diffura.evaluation.workers import Workers
from diffura.io.tensors import read_tree
from diffura.kernels import flush_denormals
from diffura.learning.checkpoints import TreeCheckpointIO
from diffura.learning.module import TrainingModule
from diffura.learning.monitor import LAST, WEIGHTS, Destination, Monitor


class _Steps:
    """The loop's data is empty: a step draws its own frames."""

    def __iter__(self) -> Iterator[int]:
        return itertools.count()


def fit(
    module: TrainingModule,
    destination: Destination,
    device: str = "cpu",
    workers: int | None = None,
    progress: bool = False,
) -> list[Row] | None:
    """Train, and return the log. Under DDP, ranks other than the first return None."""
    settings, out = module.settings, destination.out
    resumed = (out / LAST).exists()
    if resumed:
        checkpoint = read_tree(out / LAST)
        require(
            checkpoint.get("key") == destination.key,
            f"{out} holds a training run with other settings; choose another out",
        )
        if checkpoint["global_step"] >= settings.steps:
            return list(checkpoint["callbacks"][Monitor.__qualname__]["history"])
    else:
        require(
            not (out / WEIGHTS).exists(),
            f"{out / WEIGHTS} exists, without a checkpoint to resume; choose another out",
        )
    ranks = settings.devices * settings.nodes
    # Lightning takes its ranks from Slurm only if Slurm started one task for each.
    under_slurm = ranks > 1 and os.environ.get("SLURM_NTASKS") == str(ranks)
    has_tensorboard = importlib.util.find_spec("tensorboard") is not None
    first = os.environ.get("LOCAL_RANK", "0") == "0"
    with (
        Workers(1 if ranks > 1 else workers) as pool,
        ProgressBar("training", settings.steps, progress and first) as bar,
        quiet_lightning(),
        flush_denormals(),
    ):
        monitor = Monitor(module, destination, pool, bar)
        trainer = Trainer(
            max_steps=settings.steps,
            num_nodes=settings.nodes,
            # The buffers are tables that every rank builds alike, from the codebook's own seed.
            strategy=DDPStrategy(broadcast_buffers=False) if ranks > 1 else "auto",
            use_distributed_sampler=False,
            callbacks=[monitor],
            plugins=[TreeCheckpointIO(), *([] if under_slurm else [LightningEnvironment()])],
            logger=has_tensorboard and TensorBoardLogger(out, "tensorboard", version=""),
            default_root_dir=out,
            **trainer_options(device, settings.devices),
        )
        trainer.fit(module, _Steps(), ckpt_path=out / LAST if resumed else None)
    return monitor.history if trainer.is_global_zero else None
