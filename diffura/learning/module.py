"""The Lightning module that trains links on fresh frames."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from diffura import seeding
from diffura.errors import require
from diffura.learning.selection import select
from diffura.learning.settings import TrainSettings
from diffura.parameters import Learnable, learnables
from diffura.schemes import Frames, Link


class TrainingModule(LightningModule):
    """Trains the constants that `links`, one for each user count, then share."""

    def __init__(self, links: Sequence[Link], settings: TrainSettings) -> None:
        super().__init__()
        self.links = list(links)
        self._registered = nn.ModuleList(links)
        self.settings = settings
        self.skipped_steps = 0  #: steps whose loss or gradient was not finite
        self.trained = select(links[0], settings.parameters, "train.parameters")
        require(self.trained, "there is nothing to train: no learnable constant is chosen")
        _share_constants(links, self.trained)
        for link in links:
            for name, part in learnables(link).items():
                part.requires_grad_(name in self.trained)
        tied = select(links[0], settings.tied, "train.tied")
        self.tied = [part for name, part in tied.items() if part.per_step and name in self.trained]
        for part in self.tied:
            part.assign(part.value().mean(0))

    def draw(self, step: int, rank: int, ranks: int) -> tuple[Link, Frames]:
        """The link and the frames of one rank at one step. No two get the same frames."""
        settings, turn = self.settings, step * ranks + rank
        source = seeding.generator("training point", settings.seed, turn)
        share = torch.rand((), generator=source, device="cpu").item()
        low, high = min(settings.ebn0_db), max(settings.ebn0_db)
        link = self.links[turn % len(self.links)]
        indices = range(turn * settings.frames, (turn + 1) * settings.frames)
        return link, link.simulate(low + share * (high - low), indices, settings.seed, "train")

    def training_step(self, _batch: Any) -> Tensor:
        """The scheme's loss on frames that depend on the step's number alone."""
        link, frames = self.draw(self.global_step, self.global_rank, self.trainer.world_size)
        # Every trained constant joins the graph, since DDP waits for a gradient of each.
        return link.training_loss(frames) + sum(0 * p.raw.sum() for p in self.trained.values())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam. `on_before_optimizer_step` sets its rate."""
        return torch.optim.Adam([part.raw for part in self.trained.values()])

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Tie and clip the gradients, or drop them all if one is not finite."""
        for part in self.tied:
            if part.raw.grad is not None:
                part.raw.grad.copy_(part.raw.grad.mean(0))
        raw = [part.raw for part in self.trained.values()]
        if not nn.utils.clip_grad_norm_(raw, self.settings.clip).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        decay = 0.55 + 0.45 * math.cos(math.pi * self.global_step / self.settings.steps)
        for group in optimizer.param_groups:
            group["lr"] = self.settings.learning_rate * decay

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step, then move each constant back into its range."""
        super().optimizer_step(*args, **kwargs)
        for part in self.trained.values():
            part.project()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep the count of skipped steps."""
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the count of skipped steps."""
        self.skipped_steps = checkpoint["skipped_steps"]


def _share_constants(links: Sequence[Link], first: dict[str, Learnable]) -> None:
    """Share the trained ones alone: a scheme may set the others by the load."""
    shapes = {name: part.raw.shape for name, part in first.items()}
    for link in links[1:]:
        parts = {name: part for name, part in learnables(link).items() if name in first}
        require(
            {name: part.raw.shape for name, part in parts.items()} == shapes,
            f"train.users: the receivers for {links[0].users} and {link.users} users have "
            "constants of different shapes; fix receiver.steps, or train them apart",
        )
        for name, part in parts.items():
            part.raw = first[name].raw
