"""Training and evaluating a link object, as in a notebook: with no config, and in place."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from types import CodeType
from typing import Any

import numpy as np
import pandas
from torch import nn
from torch.nn.parameter import is_lazy

from diffura import evaluation
from diffura.errors import DiffuraError, DiffuraWarning, require, require_int, require_real
from diffura.evaluation.counting import Simulation
from diffura.evaluation.store import key_of
from diffura.evaluation.workers import has_hooks, one_thread
from diffura.io.tensors import read_state_dict
from diffura.learning.checkpoints import WEIGHTS, Destination, best_row
from diffura.learning.components import has_own_rate
from diffura.learning.fitting import Resources, fit
from diffura.learning.module import TrainingModule
from diffura.learning.selection import listing, own_names, own_parts
from diffura.learning.settings import TrainSettings
from diffura.parameters import learnables
from diffura.parameters.state import is_users, keeping_modes, load_tensors, plain_tensors
from diffura.parameters.weights import TrainedFor, Weights
from diffura.schemes import Link
from diffura.schemes.link import MAX_EBN0_DB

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


def load_weights(module: nn.Module, path: str | Path) -> None:
    """Load a weights file or a run's folder into a link, or a plain `state_dict` into any module.

    Either is a safetensors file, so nothing is unpickled.
    """
    require(isinstance(module, nn.Module), f"load_weights needs a link or a module, not {module!r}")
    path = Path(path).expanduser()
    path = path / WEIGHTS if path.is_dir() else path
    if (values := read_state_dict(path)) is None:
        require(isinstance(module, Link), f"{path} holds the weights of a link; give the link")
        Weights.load(path).apply(module)
        return
    present = module.state_dict(keep_vars=True)
    loaded = {id(present[name]) for name in values if name in present}
    if missing := [name for name, value in present.items() if id(value) not in loaded]:
        raise DiffuraError(
            f"{path} lacks {listing(missing)} of {type(module).__name__}; "
            f"it holds {listing(values) or 'nothing'}"
        )
    load_tensors(module, values, str(path))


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
    plugged = {label: path for label, path in own_parts(link).items() if label != path}
    kinds = {label: type(link.get_submodule(path)) for label, path in plugged.items()}
    how = settings.recorded() | {
        "modules": {k: f"{c.__module__}.{c.__name__}" for k, c in kinds.items()}
    }
    constants = learnables(link)
    resting = {
        n: p.raw.flatten()[:64].tolist() for n, p in constants.items() if n not in module.trained
    }
    shapes = {n: [*t.shape] for n, t in plain_tensors(link).items() if not is_lazy(t)}
    key = key_of(
        settings.fixed() | {"link": _described(link), "resting": resting, "shapes": shapes}
    )
    loaded = [name for name, part in constants.items() if part.loaded]
    return Destination(out, loaded, TrainedFor({}, {}, settings.users, settings.ebn0_db, how), key)


def _described(link: Link) -> str:
    """A hash of the link's settings, and of the code of the user's classes and loss."""
    parts: list[object] = [_code(getattr(link.objective, "__code__", None))]
    for name, module in link.named_modules():
        parts += [name, type(module).__name__, module.extra_repr()]
        if not is_users(module) or name in ("", "encoder", "channel", "receiver"):
            own = {k: v for k, v in vars(module).items() if isinstance(v, int | float | str)}
            parts += sorted((k, v) for k, v in own.items() if k[0] != "_" and k not in _CHANGING)
        for kind in type(module).__mro__:
            if kind.__module__.partition(".")[0] not in ("diffura", "torch"):
                parts += [
                    _code(each.__code__)
                    for each in vars(kind).values()
                    if hasattr(each, "__code__")
                ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _code(code: object) -> object:
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [*map(_code, code.co_consts)]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code
