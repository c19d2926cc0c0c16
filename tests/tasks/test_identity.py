"""Counts of a changed receiver stand apart, and a new key orphans nothing."""

import importlib
import sys

import pytest

import diffura
from diffura.configuration import Setup
from diffura.evaluation.store import key_of
from diffura.schemes.tanner import PeelingReceiver
from diffura.tasks.identity import link_identity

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
