"""An easy case must decode, at any size."""

import warnings

import diffura
from diffura.configuration import Setup
from diffura.errors import DiffuraWarning
from diffura.evaluation.counting import Simulation


def assert_decodes(words, frames=4, at_most=0.0, seed=0):
    """Missed plus false messages, as a share of those sent, are `at_most` on these frames."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiffuraWarning)
        (ebn0_db,) = Setup.from_words(words.split()).ebn0s_db()
        link = diffura.build(*words.split())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the shipped weights", DiffuraWarning)
        errors = sum(Simulation(link, ebn0_db, seed).count(range(frames)).errors())
    assert errors <= at_most * frames * link.users, f"{errors} errors in {frames} frames: {words}"
