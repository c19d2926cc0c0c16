"""The overrides of a command line, such as `users=50`, and how layers of them combine."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from diffura.errors import DiffuraError, require

GROUPS = ("scheme", "receiver", "channel", "codebook", "code", "task", "experiment")
_PATH_KEYS = ("out", "input", "weights")
#: The keys that hold a file's name.
FILE_KEY = re.compile(r"(.*[._])?(path|file|parity_check)|(.*\.)?weights")
MOST_VALUES = 10_000  #: of a list of loads or of Eb/N0s, and jobs of a sweep
DEEPEST = 20  #: lists and sections inside each other
_LONGEST = 100_000  # characters of an override


def key_of(word: str) -> str:
    """The config key or group that an override sets."""
    return word.partition("=")[0].lstrip("+~")


def word_for(key: str, value: object) -> str:
    """The override that sets a key to a number, text, true, false, null or a list of those."""

    def written(value: object) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(written, value))}]"
        if isinstance(value, str):
            return QuotedString(value, Quote.single).with_quotes()
        return "null" if value is None else str(value).lower()

    return f"{key}={written(value)}"


def value_of(key: str, words: Iterable[str]) -> object:
    """What the last of the mended overrides for a key or group sets it to, or else None."""
    found = [word for word in words if key_of(word) == key]
    if not found or found[-1].startswith("~"):
        return None
    return OverridesParser.create().parse_override(found[-1]).value()


def is_sweep(word: str) -> bool:
    """Whether a mended override has several values, as `seed=0,1` has."""
    return OverridesParser.create().parse_override(word).is_sweep_override()


def layered(*layers: Iterable[str]) -> tuple[str, ...]:
    """All the overrides, with a later one replacing an earlier one for the same key."""
    return tuple({key_of(word): word for layer in layers for word in layer}.values())


def mended(word: str, sweep: bool = False) -> str:
    """The override as Hydra's grammar needs it.

    A file name or a title with commas, brackets or accents is quoted, as are the overrides in
    `[receiver=learned]`. Outside a sweep, `users=25,50` is a list.
    """
    require(isinstance(word, str), f"an override is text such as 'users=50', not {word!r}")
    _require_small(word)
    key, equals, value = word.partition("=")
    require(equals or word.startswith("~"), f"'{word}' is not of the form key=value; see --help")
    quoted, name = word_for(key, value), key_of(word)
    structured = value[:1] in ("", "[", "{", "'", '"') or value == "null"
    # In a sweep, commas part several files, unless the whole is the name of one.
    whole = not (sweep and "," in value) or _is_file(value)
    if key in _PATH_KEYS and not structured and whole:
        return quoted
    is_text = name == "plot.title" or (whole and "." in name and bool(FILE_KEY.fullmatch(name)))
    try:
        override = OverridesParser.create().parse_override(word)
    except HydraException as error:
        if name == "plot.title":
            return quoted
        if "=" in value and (listed := re.fullmatch(r"\[([^\[\]{}'\"]+)\]", value)):
            return word_for(key, [each.strip() for each in listed[1].split(",")])
        if structured or not re.fullmatch(r"[+\w.]+", key, re.ASCII):
            raise DiffuraError(f"cannot read '{word}' as key=value; see --help") from error
        return quoted
    if not override.is_sweep_override():
        if key in GROUPS and equals:
            require(isinstance(override.value(), str), f"'{word}' names no {key}; see --help")
        return word
    if is_text or _is_file(value):
        return quoted
    require(sweep_size(word) <= MOST_VALUES, f"'{word}' has more than {MOST_VALUES} values")
    if sweep:
        return word
    require(
        key in ("users", "ebn0_db") and override.is_discrete_sweep(),
        f"'{word}' is a sweep; add --multirun, or quote a text with commas as \"{quoted}\"",
    )
    return f"{key}=[{','.join(override.sweep_string_iterator())}]"


def sweep_size(word: str) -> float:
    """How many values a mended override has, counted without listing them."""
    value = OverridesParser.create().parse_override(word).value()
    if isinstance(value, RangeSweep):
        steps = ((value.stop or 0) - (value.start or 0)) / value.step if value.step else math.inf
        return math.ceil(max(steps, 0)) if math.isfinite(steps) else math.inf
    return len(value.list) if isinstance(value, ChoiceSweep) else 1


def _require_small(word: str) -> None:
    """Hydra's parser is slow on a long text, and recursive on a deep one."""
    start = f"'{word[:40]}...'"
    require(len(word) <= _LONGEST, f"{start} has more than {_LONGEST} characters")
    depths = accumulate((mark in "[{(") - (mark in "]})") for mark in word)
    depth = max(depths, default=0) + key_of(word).count(".")
    require(depth <= DEEPEST, f"{start} is nested more than {DEEPEST} deep")


def _is_file(text: str) -> bool:
    with suppress(OSError, RuntimeError, ValueError):  # too long for a name, or no such home
        return Path(text).expanduser().is_file()
    return False
