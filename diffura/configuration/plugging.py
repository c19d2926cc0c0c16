"""Building the parts of the user's own that a config names, and putting them into a link."""

import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra import utils
from hydra.errors import InstantiationException
from torch import nn
from torch.nn.parameter import is_lazy

from diffura import seeding
from diffura.configuration.parts import RECEIVER_PARTS, as_mapping, class_of
from diffura.errors import DiffuraError, require
from diffura.inference.parts import AcceptTest
from diffura.io.tensors import read_state_dict
from diffura.parameters import FrontEnd
from diffura.parameters.loading import load_weights
from diffura.parameters.state import evaluating
from diffura.schemes import Link

#: The `default` of the parts that a receiver does without, unless it is given one.
_NEUTRAL = {"front_end": FrontEnd, "accept_test": AcceptTest}
_NAMED = {"receiver.front_end": "true, false, ", "receiver.gain_prior": "site, "}


@contextmanager
def seeded(name: str) -> Iterator[None]:
    """Seed the global generators by this name alone, and give them their state back at the end.

    `seed` has no say: it picks frames, and a link must be the same one under every seed.
    """
    seed = seeding.derive_seed("initial weights", name) % 2**32
    of_python, of_numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)


def take_parts(receiver: dict[str, Any]) -> dict[str, Any]:
    """Take the parts out of a receiver's settings, but for its own class's arguments."""
    own: Any = ()
    if not str(receiver["_target_"]).startswith("diffura.") and {*RECEIVER_PARTS[1:]} & {*receiver}:
        own = _parameters(_located("receiver", receiver["_target_"])).keys() - {"front_end"}
    return {part: receiver.pop(part) for part in RECEIVER_PARTS if part in receiver.keys() - own}


def plug_parts(link: Link, parts: dict[str, Any], loss: Any) -> None:
    """Put the receiver's parts and the loss, each given by its settings, into the link."""
    receiver = link.receiver
    for part, node in parts.items():
        if part == "front_end" and node is True:
            receiver.front_end = FrontEnd()
            continue
        if part not in receiver.parts:
            receiver.plug(part, None)  # which refuses, and names the parts that there are
        stock = getattr(receiver, part)
        default = _NEUTRAL[part]() if stock is None and part in _NEUTRAL else stock
        module = _built(f"receiver.{part}", node, link, stock, default)
        require(
            isinstance(module, nn.Module),
            f"receiver.{part}={class_of(node)} gives {type(module).__name__}, not a torch module",
        )
        receiver.plug(part, module)
    if loss is not None:
        link.objective = _built("loss", as_mapping(loss), link, None, _default_loss)
        require(callable(link.objective), f"loss={class_of(loss)} gives nothing that can be called")
    if parts and any(map(is_lazy, receiver.parameters())):  # else each worker would draw its own
        with seeded("lazy"), evaluating(link), torch.no_grad():
            own, frames = next(link.by_load(link.simulate(10.0, [0], stream="train")))
            own.receive(frames)


def _default_loss(link: Link, frames: Any) -> torch.Tensor:
    return link.default_loss(frames)


def _built(key: str, node: Any, link: Link, stock: nn.Module | None, default: Any) -> Any:
    """The part, from its arguments and from what else of the link its constructor names."""
    target = class_of(node)
    require(
        target is not None,
        f"{key} must be {_NAMED.get(key, '')}a dotted class name such as "
        f"mine.Net, or a mapping with _target_, not {node!r}",
    )
    kind, node = _located(key, str(target)), dict(node)
    named = _parameters(kind)
    source = None if "weights" in named else node.pop("weights", None)
    offered = {
        name: getattr(stock, name)
        for name in named
        if stock is not None and hasattr(stock, name) and not hasattr(nn.Module(), name)
    }
    offered |= {name: getattr(link, name) for name in ("antennas", "users", "channel_uses")}
    offered |= {"message_bits": link.message_bits, "default": default, "taps": link.channel.taps}
    offered |= {"accept_statistics": link.receiver.accept_statistics}
    try:
        with seeded(key):
            make = utils.instantiate(node, _partial_=True, _convert_="all")
            left = [*named][len(make.args) :]
            make = partial(make, **{n: offered[n] for n in left if n in offered and n not in node})
            is_loss = key == "loss" and inspect.isfunction(kind) and "frames" in named
            module: Any = make if is_loss else make()
    except (DiffuraError, OSError):
        raise
    except (InstantiationException, TypeError, ValueError) as error:
        raise DiffuraError(f"cannot build {key}={target}: {_line(error)}") from error
    if source is not None:
        _load(module, Path(str(source)).expanduser())
    return module


def _load(module: nn.Module, path: Path) -> None:
    require(
        read_state_dict(path) is not None,
        f"{path} holds the weights of a whole link; give it as weights={path}",
    )
    load_weights(module, path)


def _parameters(kind: Any) -> dict[str, inspect.Parameter]:
    try:
        every = inspect.signature(kind).parameters
    except (TypeError, ValueError):  # calling it will tell what is wrong
        return {}
    return {n: p for n, p in every.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def _located(key: str, target: str) -> Any:
    try:
        return utils.get_object(target)
    except (ImportError, ValueError) as error:
        absent = getattr(error.__cause__, "name", None) == target.partition(".")[0]
        advice = "; put it in the working directory, or on PYTHONPATH" * absent
        raise DiffuraError(f"cannot import {key}={target}: {_line(error)}{advice}") from error


def _line(error: BaseException) -> str:
    return str(error.__cause__ or error).strip().partition("\n")[0]
