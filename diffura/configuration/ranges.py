"""Which links fall back to their hand-set values, and outside which users and Eb/N0."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffura.configuration.adopting import pretrained_name
from diffura.configuration.setup import Setup
from diffura.errors import require_bool
from diffura.parameters import learnables
from diffura.parameters.fallback import Fallback, Range, set_fallback
from diffura.schemes import Link

#: Where each shipped file helps, by channel. `python -m benchmarks.shipped` measures it.
RANGES = Path(__file__).resolve().parent.parent / "weights" / "ranges.csv"


def may_fall_back(setup: Setup) -> bool:
    """By default shipped weights may, and a user's own may not. None do while they are changed."""
    wanted = setup.config.receiver.get("fall_back")
    if wanted is None:
        wanted = setup.config.weights is None
    changing = setup.layers.training is not None or setup.choices.get("task") == "tune"
    return require_bool("receiver.fall_back", wanted) and setup.weights is not None and not changing


def listed_ranges(name: str, channel: str | None) -> list[Range] | None:
    """A shipped file's rows for this channel, or else its `default` rows. None if it has none."""
    with RANGES.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["file"] == name]
    own = [row for row in rows if row["channel"] == channel]
    own = own or [row for row in rows if row["channel"] == "default"]
    return [Range(*(float(row[key]) for key in Range._fields)) for row in own] if rows else None


@contextmanager
def falling_back(setup: Setup, link: Link) -> Iterator[None]:
    """Around the loading of weights into a hand-set link: give its receiver the way back."""
    sent = {*link.encoder.modules(), *link.channel.modules()}  # the senders do not know n0
    parts = [part for part in learnables(link.receiver).values() if part not in sent]
    hand_set = {part: part.raw.detach().clone() for part in parts}
    yield
    if setup.weights is None or not may_fall_back(setup):
        return
    channel, trained = setup.choices["channel"], setup.weights.trained_for
    name = pretrained_name(setup.config, channel) if setup.config.weights is None else None
    if name is None or (ranges := listed_ranges(name, channel)) is None:
        users, levels = trained.users, trained.ebn0_db
        ranges = [Range(min(users), max(users), min(levels), max(levels))]
    constants = {p: (raw, p.raw.detach().clone()) for p, raw in hand_set.items() if p.loaded}
    called = f"the shipped weights {name}" if name else "the weights"
    settings = _brought_settings(setup, link) if name else {}
    set_fallback(link.receiver, Fallback(called, ranges, link.users, constants, settings))


def _brought_settings(setup: Setup, link: Link) -> dict[str, tuple[object, object]]:
    """Each of the receiver's `settings_that_fall_back`, without the shipped file and with it."""
    if not (keys := link.receiver.settings_that_fall_back):
        return {}
    without, now = setup.with_words("receiver.pretrained=null").config.receiver, vars(link.receiver)
    return {key: (without[key], now[key]) for key in keys if key in without and key in now}
