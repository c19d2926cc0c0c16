"""The optimiser, its schedule, and Lightning's loggers and callbacks, from their settings.

Each is given as a dotted name, a mapping with `_target_` and arguments, or a Python object.
"""

import importlib.util
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from hydra.utils import instantiate
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from torch import nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LRScheduler

from diffura.errors import DiffuraError, require
from diffura.learning.settings import TrainSettings

Made = TypeVar("Made")


def build_optimizer(
    settings: TrainSettings, constants: list[nn.Parameter], networks: list[nn.Parameter]
) -> Optimizer:
    """A group for the constants and one for the rest, at their rates unless it has its own."""
    make = _maker("train.optimizer", Adam if settings.optimizer is None else settings.optimizer)
    rates = ((constants, settings.learning_rate), (networks, settings.network_rate))
    ours = _leaves_open(make, "lr")
    groups = [{"params": each} | ({"lr": rate} if ours else {}) for each, rate in rates if each]
    return _made("train.optimizer", Optimizer, make, groups)


def has_own_rate(optimizer: Any) -> bool:
    """Whether this setting of the optimiser fixes its learning rate."""
    return optimizer is not None and not _leaves_open(_maker("train.optimizer", optimizer), "lr")


def build_scheduler(settings: TrainSettings, optimizer: Optimizer) -> LRScheduler | None:
    """The user's schedule, if any."""
    if settings.scheduler in (None, False):
        return None
    make = _maker("train.scheduler", settings.scheduler)
    return _made("train.scheduler", LRScheduler, make, optimizer)


def build_loggers(settings: TrainSettings, out: Path) -> list[Logger]:
    """TensorBoard's by default, if it is installed. A logger's folder is `out` by default."""
    if settings.logger is None and importlib.util.find_spec("tensorboard"):
        return [TensorBoardLogger(out, "tensorboard", version="")]
    return _instances("train.logger", Logger, settings.logger, save_dir=str(out))  # type: ignore[type-abstract]


def build_callbacks(settings: TrainSettings) -> list[Callback]:
    """The user's callbacks."""
    return _instances("train.callbacks", Callback, settings.callbacks)


def switches_for(callbacks: list[Callback]) -> dict[str, bool]:
    """The Trainer's arguments without which it refuses some kinds of callback."""
    kinds = {
        "checkpointing": Checkpoint,
        "model_summary": ModelSummary,
        "progress_bar": ProgressBar,
    }
    return {
        f"enable_{name}": any(isinstance(each, kind) for each in callbacks)
        for name, kind in kinds.items()
    }


def _instances(key: str, kind: type[Made], given: Any, **defaults: Any) -> list[Made]:
    if (
        isinstance(given, Mapping) and "_target_" not in given
    ):  # named entries, as is usual in Hydra
        given = list(given.values())
    made = []
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, kind):
            made.append(each)
        elif each not in (None, False):
            make = _maker(key, each)
            own = {name: value for name, value in defaults.items() if _leaves_open(make, name)}
            made.append(_made(key, kind, partial(make, **own)))
    return made


def _maker(key: str, given: Any) -> Callable[..., Any]:
    if callable(given):
        return given  # type: ignore[no-any-return, unused-ignore]
    node = {"_target_": given} if isinstance(given, str) else given
    require(
        isinstance(node, Mapping) and "_target_" in node,
        f"{key} must be a dotted name, or a mapping with _target_, not {_line(given)}",
    )
    try:
        return instantiate(dict(node), _partial_=True, _convert_="all")
    except Exception as error:
        raise DiffuraError(f"cannot build {key}: {_line(error.__cause__ or error)}") from error


def _made(key: str, kind: type[Made], make: Callable[..., Any], *arguments: Any) -> Made:
    try:
        made = make(*arguments)
    except Exception as error:
        raise DiffuraError(f"cannot build {key}: {_line(error)}") from error
    require(isinstance(made, kind), f"{key} gives {type(made).__name__}, not {kind.__name__}")
    return made


def _leaves_open(make: Callable[..., Any], argument: str) -> bool:
    """Whether `make` takes this argument, and has not been given it."""
    try:
        taken = inspect.signature(make).parameters
    except (TypeError, ValueError):  # calling it will tell what is wrong
        return False
    passed_on = any(each.kind is each.VAR_KEYWORD for each in taken.values()) and argument == "lr"
    return (argument in taken or passed_on) and argument not in getattr(make, "keywords", {})


def _line(value: object) -> str:
    return str(value).partition("\n")[0]
