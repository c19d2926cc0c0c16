"""The words of a command line, such as `users=50`, and how layers of them combine."""

import re
from collections.abc import Iterable

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from diffura.errors import DiffuraError, require

GROUPS = ("scheme", "receiver", "channel", "codebook", "code", "task", "experiment")
_PATH_KEYS = ("out", "input", "weights")


def key_of(word: str) -> str:
    """The config key or group that a word sets."""
    return word.partition("=")[0].lstrip("+~")


def word_for(key: str, value: object) -> str:
    """The word that sets a key to a number, text, true, false, null or a list of those."""

    def written(value: object) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(written, value))}]"
        if isinstance(value, str):
            return QuotedString(value, Quote.single).with_quotes()
        return "null" if value is None else str(value).lower()

    return f"{key}={written(value)}"


def value_of(key: str, words: Iterable[str]) -> object:
    """What the last of the mended words for a key or group sets it to, or else None."""
    found = [word for word in words if key_of(word) == key]
    if not found or found[-1].startswith("~"):
        return None
    return OverridesParser.create().parse_override(found[-1]).value()


def is_sweep(word: str) -> bool:
    """Whether a mended word has several values, as `seed=0,1` has."""
    return OverridesParser.create().parse_override(word).is_sweep_override()


def layered(*layers: Iterable[str]) -> tuple[str, ...]:
    """All the words, with a later one replacing an earlier one for the same key."""
    return tuple({key_of(word): word for layer in layers for word in layer}.values())


def mended(word: str, sweep: bool = False) -> str:
    """The word as Hydra's grammar needs it.

    A file name with brackets or accents is quoted, as are the words in `[receiver=learned]`.
    Outside a sweep, `users=25,50` is a list.
    """
    require(isinstance(word, str), f"a setting is text such as 'users=50', not {word!r}")
    key, equals, value = word.partition("=")
    require(equals or word.startswith("~"), f"'{word}' is not of the form key=value; see --help")
    quoted = word_for(key, value)
    structured = value[:1] in ("", "[", "{", "'", '"') or value == "null"
    if key in _PATH_KEYS and not structured and not (sweep and "," in value):
        return quoted
    try:
        override = OverridesParser.create().parse_override(word)
    except HydraException as error:
        if "=" in value and (listed := re.fullmatch(r"\[([^\[\]{}'\"]+)\]", value)):
            return word_for(key, [each.strip() for each in listed[1].split(",")])
        if structured or not re.fullmatch(r"[+\w.]+", key, re.ASCII):
            raise DiffuraError(f"cannot read '{word}' as key=value; see --help") from error
        return quoted
    if key in GROUPS and equals and not override.is_sweep_override():
        require(isinstance(override.value(), str), f"'{word}' names no {key}; see --help")
    if override.is_sweep_override() and not sweep:
        require(key in ("users", "ebn0_db"), f"'{word}' is a sweep; add --multirun")
        return f"{key}=[{','.join(override.sweep_string_iterator())}]"
    return word
