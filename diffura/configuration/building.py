"""From a configuration to a link."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra import utils
from hydra.errors import InstantiationException
from scipy import stats

from diffura.channels import Channel
from diffura.configuration.adopting import override_for, stored_part
from diffura.configuration.composing import Configs
from diffura.configuration.overruling import overruled
from diffura.configuration.parts import RECEIVER_PARTS, class_of
from diffura.configuration.plugging import plug_parts, seeded, take_parts
from diffura.configuration.ranges import falling_back, may_fall_back
from diffura.configuration.setup import Setup
from diffura.configuration.trees import differences
from diffura.errors import DiffuraError, DiffuraWarning, require
from diffura.parameters.bounded import current_name
from diffura.parameters.weights import Weights
from diffura.schemes import Link

_POISSON_QUANTILE = 0.99  # a receiver is built for this much of a Poisson load


def build(
    *words: str, config_dir: str | Path | None = None, config_name: str | None = None
) -> Link:
    """The link that the command line would run for these overrides, such as "scheme=skp".

    `config_dir` and `config_name` are its `--config-dir` and `--config-name`.
    """
    setup = Setup.from_words(words, Configs.at([config_dir], config_name))
    users = setup.user_counts()
    require(len(users) == 1, f"a link has one user count, not {users}; add users={users[0]}")
    warn_outside_training(setup, users, setup.ebn0s_db())
    return build_link(setup, users[0])


def build_link(setup: Setup, users: int) -> Link:
    """The setup's link for this many users, with its weights loaded."""
    with setup.files.unchanged(setup.link_settings()):
        link = _hand_set_link(setup, setup.link_settings(), users)
        if not may_fall_back(setup) and setup.config.receiver.get("fall_back"):
            message = "receiver.fall_back has no effect without weights, or in training or tuning"
            warnings.warn(message, DiffuraWarning, stacklevel=2)
        if setup.weights is not None:
            values = {name: setup.weights.values[name] for name in loaded_names(setup, link)}
            with falling_back(setup, link):
                _apply(setup, replace(setup.weights, values=values), link)
    return link


def loaded_names(setup: Setup, link: Link) -> list[str]:
    """The names in the weights, without what a stock part took with it when it was replaced."""
    if (weights := setup.weights) is None:
        return []
    settings, own = setup.link_settings()["receiver"], weights.trained_for.training.get("modules")
    replaced = tuple(
        f"receiver.{path}."
        for part, path in link.receiver.part_paths().items()
        if class_of(settings.get(part)) and not class_of(stored_part(weights, part))
        if not (isinstance(own, dict) and part in own)  # trained from Python, with no config
    )
    present = dict(link.named_modules(remove_duplicate=False))
    now = {name: current_name(link, name) for name in weights.values}
    return [name for name in now if now[name] in present or not now[name].startswith(replaced)]


def _apply(setup: Setup, weights: Weights, link: Link) -> None:
    _require_own_code(setup, weights)
    again = partial(_hand_set_link, setup, users=link.users)
    vars(link)["overruled"] = outcome = overruled(setup, weights, link, again)
    try:
        weights.apply(link, {current_name(link, name) for name in outcome.replaced})
    except DiffuraError as error:
        if wanting := " ".join(
            _classes_wanting(weights.trained_for.settings, setup.link_settings())
        ):
            raise DiffuraError(f"{error}; they were trained with {wanting}") from error
        raise


def _require_own_code(setup: Setup, weights: Weights) -> None:
    """Weights that a user's code was trained with must not fall back on the scheme's own."""
    if not (setup.given("code") or class_of(setup.plain("code"))):
        wanting = " ".join(_classes_wanting(weights.trained_for.settings.get("code"), None, "code"))
        require(not wanting, f"the weights were trained with a code of your own; add {wanting}")


def _classes_wanting(stored: Any, now: Any, key: str = "") -> Iterator[str]:
    """The overrides for the user's classes that the weights were trained with, and now lack."""
    if isinstance(stored, dict):
        then = class_of(stored)
        if then and then != class_of(now) and not then.startswith("diffura."):
            yield override_for(key, stored)
        elif isinstance(now, dict):
            for name, value in stored.items():
                yield from _classes_wanting(value, now.get(name), f"{key}.{name}".lstrip("."))


def _hand_set_link(setup: Setup, settings: dict[str, Any], users: int) -> Link:
    own = take_parts(settings["receiver"])
    with seeded("link"):  # a user's receiver or channel may hold a network
        link = _assembled(setup, settings, users)
    plug_parts(link, own, setup.plain("loss"))
    return link


def _assembled(setup: Setup, settings: dict[str, Any], users: int) -> Link:
    parts = {
        "channel": _channel(settings["channel"]),
        "receiver": instantiate("receiver", settings["receiver"]),
    }
    assemble = instantiate("scheme", settings["scheme"])
    if settings["codebook"] is not None:
        require(
            accepts(assemble, "codebook"),
            f"scheme={setup.choices['scheme']} has no dictionary; leave codebook= out",
        )
        parts["codebook"] = instantiate("codebook", settings["codebook"])
    else:
        needed = inspect.signature(assemble).parameters.get("codebook")
        require(
            needed is None or needed.default is not needed.empty,
            f"scheme={setup.choices['scheme']} needs a codebook, such as codebook=gaussian",
        )
    if "code" in settings:
        # A scheme that has a key `scheme.code` takes the group under another name.
        argument = "channel_code" if "code" in settings["scheme"] else "code"
        require(
            accepts(assemble, argument),
            f"scheme={setup.choices['scheme']} cannot change its channel code; code= works with "
            "scheme=odma, and with scheme=cs_ldpc receiver=enhanced",
        )
        parts[argument] = instantiate("code", settings["code"])
    poisson = setup.config.traffic == "poisson"
    room = int(stats.poisson.ppf(_POISSON_QUANTILE, users)) if poisson else users
    link: Link = assemble(users=room, **parts)
    if poisson:
        link.users, link.poisson = users, True
    return link


def _channel(node: dict[str, Any]) -> Channel:
    """A user's class need not take the keys that every channel has, while they are not set."""
    if isinstance(node, dict) and "_target_" in node:
        function = instantiate("channel", {"_target_": node["_target_"]}).func
        common = inspect.signature(Channel).parameters
        idle = {key for key in common if node.get(key) == common[key].default}
        node = {key: node[key] for key in node if key not in idle or accepts(function, key)}
    channel = instantiate("channel", node)()
    require(
        isinstance(channel, Channel),
        f"channel._target_={node['_target_']} must be a subclass of diffura.channels.Channel",
    )
    return channel


def instantiate(name: str, node: dict[str, Any]) -> Any:
    """The node's `_target_` as a partial function of the node's other keys."""
    require(isinstance(node, dict) and "_target_" in node, f"{name} needs a _target_")
    try:
        return _checked_partial(name, node)
    except InstantiationException as error:
        if isinstance(error.__cause__, DiffuraError | OSError):
            raise error.__cause__ from None
        raise DiffuraError(f"cannot build {name}: {error.__cause__ or error}") from error


def _checked_partial(name: str, node: dict[str, Any]) -> Any:
    function = utils.instantiate(node, _partial_=True, _convert_="all")
    arguments = inspect.signature(function.func).parameters.values()
    open_ended = any(each.kind is each.VAR_KEYWORD for each in arguments)
    for key in function.keywords:
        require(open_ended or accepts(function.func, key), f"unknown key '{name}.{key}'")
    return function


def accepts(function: Any, argument: str) -> bool:
    """Whether `function` has an argument of this name."""
    return argument in inspect.signature(function).parameters


def warn_outside_training(setup: Setup, users: Iterable[int], ebn0s_db: Iterable[float]) -> None:
    """Warn if the setup's weights are used at a point or with a setting they have not seen."""
    if may_fall_back(setup):  # the receiver says so itself, at a point that does not suit them
        users = ebn0s_db = ()
    if setup.weights is None:
        return
    _require_own_code(setup, setup.weights)
    trained = setup.weights.trained_for
    changes = [
        f"{key}={now} (trained for {then})"
        for key, then, now in differences(trained.settings, setup.link_settings())
    ]
    for part in RECEIVER_PARTS if "receiver" in trained.settings else ():
        node, stored = setup.plain(f"receiver.{part}"), stored_part(setup.weights, part)
        if class_of(node) and stored is None:
            changes.append(f"receiver.{part}={class_of(node)} (trained without it)")
        elif class_of(stored) and not node:
            changes.append(f"no receiver.{part} (trained with one)")
    code, then = class_of(setup.plain("code")), class_of(trained.settings.get("code"))
    if "scheme" in trained.settings and (code is None) != (then is None):
        own = "the scheme's own"
        changes.append(f"the code is {code or own} (trained for {then or own})")
    for name, used, seen in (
        ("users", users, trained.users),
        ("ebn0_db", ebn0s_db, trained.ebn0_db),
    ):
        low, high = min(seen), max(seen)
        if outside := [f"{value:g}" for value in used if not low - 1e-6 <= value <= high + 1e-6]:
            span = f"{low:g}" if low == high else f"{low:g} to {high:g}"
            changes.append(f"{name}={','.join(outside)} (trained for {span})")
    if changes:
        message = f"the weights are used outside their training: {'; '.join(changes)}"
        warnings.warn(message, DiffuraWarning, stacklevel=3)
