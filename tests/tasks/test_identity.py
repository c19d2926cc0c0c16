"""Counts of a changed receiver stand apart, and a new key orphans nothing."""

import importlib
import sys

import pytest

import diffura
from diffura import moved
from diffura.configuration import Setup, build_link
from diffura.evaluation.store import key_of
from diffura.parameters.weights import TrainedFor, Weights
from diffura.schemes import tanner
from diffura.schemes.tanner import PeelingReceiver
from diffura.tasks.identity import counts_identity, link_identity

pytestmark = pytest.mark.usefixtures("no_plots")
TANNER = ("scheme=tanner", "users=4", "workers=1", "progress=false", "plot.references=false")


def test_a_revised_receiver_begins_a_row_of_its_own(tmp_path, monkeypatch, read_rows):
    diffura.run(*TANNER, "frames=2", f"out={tmp_path}")
    monkeypatch.setattr(PeelingReceiver, "revision", 7, raising=False)
    diffura.run(*TANNER, "frames=3", f"out={tmp_path}")
    rows = {row["revision"]: row["frames"] for row in read_rows(tmp_path / "results.csv")}
    assert rows == {"": "2", "PeelingReceiver=7": "3"}


def test_a_user_s_receiver_counts_by_its_code(aloha, tmp_path, monkeypatch, read_rows):
    monkeypatch.syspath_prepend(tmp_path)
    source = "from aloha import AlohaReceiver\nclass Mine(AlohaReceiver):\n    level = "
    for text, rows in (("1", 1), ("1  # a remark", 1), ("222", 2)):
        (tmp_path / "mine.py").write_text(source + text)
        sys.modules.pop("mine", None)
        importlib.invalidate_caches()
        out = aloha.run(tmp_path / "out", "frames=2", "receiver._target_=mine.Mine")
        assert len(read_rows(out / "results.csv")) == rows


def test_a_later_key_counts_only_away_from_its_default():
    plain, same, other = (
        link_identity(Setup.from_words(["scheme=tanner", *words]))
        for words in ([], ["channel.adc_bits=null"], ["channel.adc_bits=3"])
    )
    assert plain["channel"] == {"_target_": "diffura.channels.Rayleigh", "antennas": 4}
    assert key_of(plain) == key_of(same) != key_of(other)


@pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
def test_a_renamed_class_keeps_its_key_and_its_weights(tmp_path, monkeypatch):
    def identity(*words):
        setup = Setup.from_words(["scheme=tanner", "receiver=enhanced", *words])
        return counts_identity(setup, build_link(setup, 4))

    then = Setup.from_words(["scheme=tanner", "receiver=enhanced", "receiver.steps=3"])
    trained_for = TrainedFor(then.choices, then.link_settings(), [4], [16.0], {})
    Weights({}, trained_for).save(tmp_path / "w.safetensors")
    before, kind = identity(), type("Renamed", (tanner.EnhancedReceiver,), {})
    kind.__module__ = tanner.__name__
    monkeypatch.setattr(tanner, "Renamed", kind, raising=False)
    first = "schemes.tanner.EnhancedReceiver"
    monkeypatch.setitem(moved.FIRST_NAMES, "schemes.tanner.Renamed", first)
    renamed = "receiver._target_=diffura.schemes.tanner.Renamed"
    assert identity(renamed) == before
    words = (f"weights={tmp_path / 'w.safetensors'}", renamed, "users=4", "ebn0_db=16")
    assert diffura.build(*words).receiver.steps == 3
