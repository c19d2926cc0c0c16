"""The Lightning module that trains links on fresh frames."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from diffura import seeding
from diffura.errors import require
from diffura.kernels.gradients import needs_gradient
from diffura.learning.components import build_optimizer, build_scheduler
from diffura.learning.resuming import adapt_checkpoint
from diffura.learning.selection import select, select_trained, tensor_of, trainables
from diffura.learning.settings import TrainSettings
from diffura.learning.sharing import Buffers, share_parameters
from diffura.parameters import Learnable
from diffura.parameters.fallback import set_fallback
from diffura.parameters.state import evaluating, is_users, plain_tensors
from diffura.schemes import Frames, Link

START_GAINS = 32_768  #: the draws from which a gain prior starts


class TrainingModule(LightningModule):
    """Trains the constants and parameters that `links`, one for each user count, then share."""

    def __init__(self, links: Sequence[Link], settings: TrainSettings) -> None:
        super().__init__()
        self.links = list(links)
        self._registered = nn.ModuleList(links)
        self.settings = settings
        self.skipped_steps = 0  #: steps whose loss or gradient was not finite
        for link in links:
            set_fallback(link.receiver, None)  # validation must score the values that are trained
            _materialise(link, settings)
        self.trained = select_trained(links[0], settings.parameters, "train.parameters")
        require(self.trained, "there is nothing to train: no learnable constant is chosen")
        self.without_gradient = set(self.trained)  #: the names whose gradient has always been zero
        self.constants = [part for part in self.trained.values() if isinstance(part, Learnable)]
        share_parameters(links, self.trained)
        self.statistics = Buffers(links, settings.devices * settings.nodes > 1)
        for link in links:
            for name, part in trainables(link).items():
                tensor_of(part).requires_grad_(name in self.trained)
            _set_modes(link)
        tied = select(links[0], settings.tied, "train.tied")
        self.tied = [part for name, part in tied.items() if part.per_step and name in self.trained]
        for part in self.tied:
            part.assign(part.value().mean(0))
        self.scheduler: LRScheduler | None = None
        self._scheduler_state: dict[str, Any] | None = None
        self._rates: list[float | None] = []
        self._link = links[0]  # of the step that is being taken

    def stored_names(self) -> list[str]:
        """What a weights file holds of this run: all that was trained, and the user's modules."""
        plain = plain_tensors(self.links[0])
        parameters = [name for name, value in plain.items() if isinstance(value, nn.Parameter)]
        return [*self.trained, *parameters, *self.statistics.stored_names()]

    def draw(self, step: int, rank: int, ranks: int) -> tuple[Link, Frames]:
        """The link and the frames of one rank at one step. No two get the same frames."""
        settings, turn = self.settings, step * ranks + rank
        source = seeding.generator("training point", settings.seed, turn)
        share = torch.rand((), generator=source, device="cpu").item()
        low, high = min(settings.ebn0_db), max(settings.ebn0_db)
        link = self.links[turn % len(self.links)]
        indices = range(turn * settings.frames, (turn + 1) * settings.frames)
        return link, link.simulate(low + share * (high - low), indices, settings.seed, "train")

    def start_prior(self) -> None:
        """Fit a gain prior that asks for it, and is trained, to gains of the training stream."""
        link = self.links[0]
        prior: Any = getattr(link.receiver, "gain_prior", None)
        if getattr(prior, "needs_start", False) and needs_gradient(prior):
            prior.start(link.training_gains(START_GAINS, self.settings.seed))

    def on_fit_start(self) -> None:
        """Begin with the first rank's buffers, as DDP does with its parameters."""
        self.statistics.spread(self.links[0])

    def training_step(self, _batch: Any) -> Tensor:
        """The scheme's loss on frames, and with dropout, that depend on the step's number alone."""
        place = (self.global_step, self.global_rank, self.trainer.world_size)
        seed = seeding.derive_seed("training noise", self.settings.seed, *place)
        (torch.default_generator if self.device.type == "cpu" else torch).manual_seed(seed)
        self._link, frames = self.draw(*place)
        # Every trained tensor joins the graph, since DDP waits for a gradient of each.
        joined = sum(0 * tensor_of(part).real.sum() for part in self.trained.values())
        return self._link.training_loss(frames) + joined

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The optimiser. Its schedule is kept here, and not by Lightning, which has epochs."""
        networks = [part for part in self.trained.values() if isinstance(part, nn.Parameter)]
        optimizer = build_optimizer(self.settings, [part.raw for part in self.constants], networks)
        self._rates = [group.get("lr") for group in optimizer.param_groups]
        self.scheduler = build_scheduler(self.settings, optimizer)
        if self.scheduler is not None and self._scheduler_state is not None:
            self.scheduler.load_state_dict(self._scheduler_state)
        return optimizer

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Tie and clip the gradients, or drop them all if one is not finite."""
        for part in self.tied:
            if part.raw.grad is not None:
                part.raw.grad.copy_(part.raw.grad.mean(0))
        for name in list(self.without_gradient):
            if (gradient := tensor_of(self.trained[name]).grad) is not None and gradient.any():
                self.without_gradient.remove(name)
        tensors = [*map(tensor_of, self.trained.values())]
        if not nn.utils.clip_grad_norm_(tensors, self.settings.clip).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.statistics.undo(self._link)
            self.skipped_steps += 1
        if self.settings.scheduler is None:
            decay = 0.55 + 0.45 * math.cos(math.pi * self.global_step / self.settings.steps)
            for group, rate in zip(optimizer.param_groups, self._rates, strict=True):
                if rate is not None:
                    group["lr"] = rate * decay

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step, then move each constant back into its range, and share the buffers."""
        super().optimizer_step(*args, **kwargs)
        for part in self.constants:
            part.project()
        self.statistics.spread(self._link)
        if self.scheduler is not None and not isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step()

    def note_validation(self, error: float) -> None:
        """Tell a schedule that waits for a plateau."""
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(error)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep the count of skipped steps, and the schedule."""
        checkpoint["skipped_steps"] = self.skipped_steps
        checkpoint["without_gradient"] = sorted(self.without_gradient)
        if self.scheduler is not None:
            checkpoint["scheduler"] = self.scheduler.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore those, and take the constants under the names that they have now."""
        self.skipped_steps = checkpoint["skipped_steps"]
        self.without_gradient &= set(checkpoint.get("without_gradient", ()))
        self._scheduler_state = checkpoint.get("scheduler")
        adapt_checkpoint(checkpoint, self, [*map(tensor_of, self.trained.values())])


def _materialise(link: Link, settings: TrainSettings) -> None:
    """Lazy modules learn their sizes from a first frame."""
    if any(map(is_lazy, plain_tensors(link).values())):
        with evaluating(link), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seeding.derive_seed("lazy", settings.seed))
            frames = link.simulate(settings.ebn0_db[0], [0], settings.seed, "train")
            for each, part in link.by_load(frames):
                each.receive(part)
            link.training_loss(frames)
    for name, tensor in plain_tensors(link).items():
        require(not is_lazy(tensor), f"{name} is of a lazy module that the link never calls")


def _set_modes(link: Link) -> None:
    """Training mode, but a user's module whose parameters all rest keeps its statistics too."""
    link.train()
    for module in filter(is_users, link.modules()):
        trained = [parameter.requires_grad for parameter in module.parameters()]
        if trained and not any(trained):
            module.eval()
