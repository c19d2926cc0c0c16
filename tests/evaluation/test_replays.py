"""Stored frames still decode as they did. `python -m gallery replays` renews them."""

import pytest

import diffura
from diffura.configuration.composing import options
from gallery import replays

STORED = replays.load()


def test_every_scheme_has_its_frames():
    assert {
        words: (own["ebn0_db"], own["frames"]) for words, own in STORED.items()
    } == replays.POINTS
    assert {words.split()[0] for words in STORED} == {f"scheme={s}" for s in options("scheme")}


@pytest.mark.parametrize("words", STORED)
def test_the_same_messages_are_lost(words):
    point = STORED[words]
    found = replays.errors_of(diffura.build(*words.split()), point["ebn0_db"], point["frames"])
    assert replays.drift(point["errors"], found) <= replays.TOLERANCE
