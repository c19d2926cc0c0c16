"""Training and evaluating a link object, as in a notebook: with no config, and in place."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas

from diffura import evaluation
from diffura.errors import DiffuraWarning, require, require_int, require_real
from diffura.evaluation.counting import Simulation
from diffura.evaluation.store import key_of
from diffura.evaluation.workers import has_hooks, one_thread
from diffura.learning.checkpoints import WEIGHTS, Destination, best_row
from diffura.learning.components import has_own_rate
from diffura.learning.fitting import Resources, fit
from diffura.learning.module import TrainingModule
from diffura.learning.selection import own_names, own_parts
from diffura.learning.settings import TrainSettings
from diffura.parameters import learnables
from diffura.parameters.state import is_users, keeping_modes, plain_tensors
from diffura.parameters.weights import TrainedFor, Weights
from diffura.schemes import Link
from diffura.schemes.link import MAX_EBN0_DB
from diffura.tasks.fingerprints import code_in_memory, digest_of, is_own

_CHANGING = ("training", "loaded")  # attributes of a module that are no settings


def train(
    link: Link,
    ebn0_db: float | Sequence[float],
    *,
    steps: int = 200,
    frames: int = 4,
    parameters: str | Sequence[str] | None = None,
    learning_rate: float | None = None,
    network_learning_rate: float | None = None,
    optimizer: Any = None,
    scheduler: Any = None,
    logger: Any = None,
    callbacks: Any = (),
    clip: float = 1.0,
    validate_every: int = 50,
    validation_frames: int = 16,
    keep: str = "best",
    max_seconds: float | None = None,
    devices: int = 1,
    seed: int = 0,
    workers: int | None = None,
    out: str | Path | None = None,
    progress: bool = True,
) -> pandas.DataFrame:
    """Train the link in place, and return the log, with one row a step.

    The arguments are the config's `train.*` keys. By default this trains the modules that you have
    put into the link, or if there are none, the receiver's constants. With `out`, that folder gets
    the weights and the checkpoints, and the same call resumes.
    """
    _require_link(link)
    if parameters is None:
        own = [name for names in own_names(link).values() for name in names]
        parameters = own or ["receiver.*"]
    require(
        (learning_rate is None and network_learning_rate is None) or not has_own_rate(optimizer),
        "the optimizer sets its own learning rate; leave out learning_rate",
    )
    settings = TrainSettings(
        parameters=parameters if isinstance(parameters, str) else list(parameters),
        tied=[], users=[link.users], ebn0_db=_levels(ebn0_db), steps=steps, frames=frames,
        learning_rate=0.02 if learning_rate is None else learning_rate, clip=clip,
        validate_every=validate_every, validation_frames=validation_frames, max_seconds=max_seconds,
        devices=devices, nodes=1, seed=require_int("seed", seed, 0), keep=keep,
        network_learning_rate=(
            learning_rate if network_learning_rate is None else network_learning_rate
        ),
        optimizer=optimizer, scheduler=scheduler, logger=logger, callbacks=callbacks,
    )  # fmt: skip
    resources = Resources(str(link.device), workers=workers, progress=progress)
    with ExitStack() as cleanup:
        folder = Path(out or cleanup.enter_context(TemporaryDirectory())).expanduser()
        require(not folder.is_file(), f"out={folder} is a file, not a folder")
        cleanup.enter_context(_lent(link))
        module = TrainingModule([link], settings)
        destination = _destination(module, folder)
        if len(destination.stored_log()) > steps:
            _warn(f"{folder} holds this run, finished; the link gets its weights")
        log = fit(module, destination, resources)
        if log is not None:  # else this process is a later rank of a launcher
            resting = learnables(link).keys() - module.trained.keys()
            Weights.load(folder / WEIGHTS).apply(link, keep=resting)
            if keep == "best" and best_row(log)["step"] == 0:
                _warn("no step beat the starting values in validation, so the link keeps those")
    return pandas.DataFrame(log)


def evaluate(
    link: Link,
    ebn0_db: float | Sequence[float],
    frames: int = 100,
    *,
    seed: int = 0,
    batch_size: int = 1,
    workers: int | None = None,
) -> pandas.DataFrame:
    """A row for each Eb/N0, with the error rates, their 95% intervals and the CPU time of a frame.

    The frames are those of `task=evaluate` with this seed, and training never sees them.
    """
    _require_link(link)
    levels, rows = _levels(ebn0_db), []
    require_int("frames", frames)
    if not has_hooks(link):
        with one_thread():  # loads or compiles the kernels, which is no part of a frame's time
            Simulation(link, levels[0], seed, "validate").count([0])
    for level in levels:
        options = {"seed": seed, "batch_size": batch_size, "workers": workers}
        tally = evaluation.evaluate(link, level, frames, **options)  # type: ignore[arg-type]
        point = {"users": link.users, "ebn0_db": level}
        rows.append(point | {"seconds_a_frame": tally.seconds / tally.frames} | tally.row())
    return pandas.DataFrame(rows)


def _warn(message: str) -> None:
    warnings.warn(message, DiffuraWarning, stacklevel=3)


def _require_link(link: object) -> None:
    require(isinstance(link, Link), f"a link, as from diffura.build, is needed, not {type(link)}")


def _levels(ebn0_db: Any) -> list[float]:
    values = np.asarray(ebn0_db, dtype=object).ravel()
    require(len(values), "ebn0_db must not be an empty list")
    return [require_real("ebn0_db", value, -MAX_EBN0_DB, MAX_EBN0_DB) for value in values]


@contextmanager
def _lent(link: Link) -> Iterator[None]:
    """Training freezes what it does not train, sets the modes, and ends on the CPU."""
    device, flags = link.device, [(each, each.requires_grad) for each in link.parameters()]
    try:
        with keeping_modes(link):
            yield
    finally:
        for parameter, flag in flags:
            parameter.requires_grad = flag
        link.zero_grad()
        link.to(device)


def _destination(module: TrainingModule, out: Path) -> Destination:
    link, settings = module.links[0], module.settings
    parts = own_parts(link).items()
    kinds = {label: type(link.get_submodule(path)) for label, path in parts if label != path}
    modules = {label: f"{kind.__module__}.{kind.__name__}" for label, kind in kinds.items()}
    how = settings.recorded() | {"modules": modules}
    record = TrainedFor({}, {}, settings.users, settings.ebn0_db, how)
    loaded = [name for name, part in learnables(link).items() if part.loaded]
    return Destination(out, loaded, record, key_of(settings.fixed() | _identity(module)))


def _identity(module: TrainingModule) -> dict[str, Any]:
    """All that tells the link from another, but for the values that its training changes."""
    link, settings = module.links[0], []
    for name, each in link.named_modules():
        ours = not is_users(each) or name in ("", "encoder", "channel", "receiver")
        own = {k: v for k, v in vars(each).items() if ours and isinstance(v, int | float | str)}
        own = {k: v for k, v in own.items() if k[0] != "_" and k not in _CHANGING}
        settings.append(f"{name} {type(each).__name__} {each.extra_repr()} {sorted(own.items())}")
    kinds = {kind for each in link.modules() for kind in type(each).__mro__}
    kinds |= {link.objective} if inspect.isfunction(link.objective) else set()  # type: ignore[arg-type]
    resting = [p.raw for name, p in learnables(link).items() if name not in module.trained]
    return {
        "settings": settings,
        "code": sorted(code_in_memory(kind) for kind in kinds if is_own(kind)),
        "constants": digest_of([*resting]),
        "shapes": {name: [*value.shape] for name, value in plain_tensors(link).items()},
    }
