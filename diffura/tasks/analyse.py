"""`task=analyse`: the analyses that a scheme lists under `analyses`."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from diffura.analysis import Table
from diffura.configuration import Setup
from diffura.configuration.building import accepts, build_link, instantiate, warn_outside_training
from diffura.configuration.trees import with_first_names
from diffura.configuration.words import key_of
from diffura.errors import require, require_choice
from diffura.evaluation.reporting import notice
from diffura.evaluation.results import report
from diffura.evaluation.store import key_of as hash_of
from diffura.evaluation.store import write_record
from diffura.kernels import plain_torch
from diffura.schemes import Link
from diffura.tasks import usage
from diffura.tasks.folders import free_stem
from diffura.tasks.identity import link_identity

#: An attribute of a link -> the keys that count once an analysis has read it.
_KEYS_OF = {
    "channel": ("channel",),
    "receiver": ("receiver", "weights", "backend"),
    "users": ("users",),
    "poisson": ("traffic",),
}
_WHOLE = "_modules"  # which whatever walks or copies a module reads


def analyse(setup: Setup, only: list[str] | str | None = None) -> None:
    """Run the analyses named in `only`, or all; print, store and draw their tables."""
    jobs = [(curve, *each) for curve in setup.curves() for each in chosen(curve, only).items()]
    used = usage.keys_under(setup, "curves") | {"scheme"}
    used |= {key for key in map(key_of, setup.words) if _drops_analysis(setup, key)}
    for curve, name, _ in jobs:
        used |= usage.keys_under(curve, f"analyses.{name}")
    if not any(accepts(job[2], "link") or accepts(job[2], "build") for job in jobs):
        _refuse(usage.misread(setup, used))
    waiting: list[tuple[Setup, str, list[Table], float]] = []
    misread: list[str] = []
    taken: set[str] = set()
    for curve, name, function in jobs:
        builder, start = _Builder(curve), time.process_time()
        with plain_torch(curve.config.backend == "torch"):
            result = function(**builder.arguments(function))
        used |= builder.used()
        tables = [result] if isinstance(result, Table) else result
        waiting.append((curve, name, tables, time.process_time() - start))
        # No table comes out while it could be taken to be about a word that nothing has used.
        if not (misread := usage.misread(setup, used)):
            for done in waiting:
                _report(*done, taken)
            waiting.clear()
    _refuse(misread)
    usage.warn_unused(setup, used)


def _report(setup: Setup, name: str, tables: list[Table], seconds: float, taken: set[str]) -> None:
    columns = {"seconds": seconds, "tables": [table.plain() for table in tables]}
    write_record(record_path(setup, name), identity_of(setup, name), columns)
    numbers = [f"_{number}" for number in range(1, len(tables) + 1) if len(tables) > 1]
    clashing = {each.removesuffix(end) for each in taken for end in ("", *numbers)}
    stem = free_stem(stem_of(setup, name), clashing)
    taken |= {f"{stem}{end}".lower() for end in ("", *numbers)}
    report(setup.out / stem, tables, name=stem_of(setup, name))


def identity_of(setup: Setup, name: str) -> dict[str, Any]:
    """The settings that an analysis may depend on."""
    point = {"users": setup.user_counts(), "backend": setup.config.backend}
    analysis = setup.files.by_content(with_first_names(setup.plain(f"analyses.{name}")))
    return link_identity(setup) | point | {"analysis": analysis}


def record_path(setup: Setup, name: str) -> Path:
    """Where the analysis's tables are kept whole, with their axes and their CPU time."""
    return setup.out / "analyses" / f"{hash_of(identity_of(setup, name))}.json"


def stem_of(setup: Setup, name: str) -> str:
    """The name of the analysis's files."""
    return re.sub(r"\W+", "_", f"{name} {setup.label}".strip())


def chosen(setup: Setup, only: list[str] | str | None) -> dict[str, Callable[..., Any]]:
    """The analyses named in `only`, or all, as functions."""
    analyses = {name: node for name, node in (setup.plain("analyses") or {}).items() if node}
    require(analyses, f"scheme={setup.choices['scheme']} has nothing for task=analyse")
    names = list(analyses) if only is None else only if isinstance(only, list) else [only]
    names = [require_choice("task.only", name, analyses) for name in names]
    return {name: instantiate(f"analyses.{name}", analyses[name]) for name in names}


def _drops_analysis(setup: Setup, key: str) -> bool:
    return bool(re.fullmatch(r"analyses\.\w+", key)) and not setup.plain(key)


def _refuse(words: list[str]) -> None:
    require(
        not words,
        f"task=analyse cannot use {' '.join(words)} here: no table would depend on it; "
        "leave it out, or use task=evaluate",
    )


class _Builder:
    """An analysis's `build`: the configured link, with more words on top or for other users."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.setups: dict[tuple[str, ...], Setup] = {(): setup}
        #: The words on top, and whether the users were replaced -> the attributes that were read.
        self.read: dict[tuple[tuple[str, ...], bool], set[str]] = {}

    def arguments(self, function: Callable[..., Any]) -> dict[str, Any]:
        """Those of `link`, `build` and `given` that the function takes."""
        offered: dict[str, Callable[[], Any]] = {
            "link": self,
            "build": lambda: self,
            "given": lambda: self.setup.given,
        }
        return {name: make() for name, make in offered.items() if accepts(function, name)}

    def __call__(self, *words: str, users: int | None = None) -> Link:
        if words not in self.setups:
            self.setups[words] = self.setup.with_words(*words)
        setup = self.setups[words]
        link = build_link(setup, setup.user_counts()[0] if users is None else users).eval()
        return _watched(link, self.read.setdefault((words, users is not None), set()))

    def used(self) -> set[str]:
        """The keys that had a bearing on what the analysis read of its links."""
        setup, used = self.setup, set()
        for (words, other_users), read in self.read.items():
            parts = [part for part in _KEYS_OF if part in read or _WHOLE in read]
            keys = usage.keys_under(
                setup, "scheme", "codebook", "code", *(k for p in parts for k in _KEYS_OF[p])
            )
            keys -= {*map(key_of, words), *["users"] * other_users}
            if "receiver" in parts:
                warn_outside_training(self.setups[words], [], [])
            if "users" in keys and setup.given("users") and len(setup.user_counts()) > 1:
                notice(f"an analysis of one link takes only users={setup.user_counts()[0]}")
            used |= keys
        if self.read:
            idle = {key_of(word) for word in usage.unused(setup, used)}
            for section in ("receiver", "weights", "channel", "users"):
                if idle & usage.keys_under(setup, section):
                    used |= usage.keys_that_shape_the_waveform(setup, [section])
        return used


def _watched(link: Link, read: set[str]) -> Link:
    """The link, which from now on adds the name of each attribute that is read to `read`."""
    kind = type(link)

    def attribute(self: Link, name: str) -> Any:
        read.add(name)
        return object.__getattribute__(self, name)

    def reduced(self: Link, _protocol: int) -> tuple[Any, ...]:
        read.add(_WHOLE)  # a copy is a plain link, which workers can unpickle
        return object.__new__, (kind,), self.__getstate__()

    methods = {"__getattribute__": attribute, "__reduce_ex__": reduced}
    link.__class__ = type(kind.__name__, (kind,), methods)
    return link
